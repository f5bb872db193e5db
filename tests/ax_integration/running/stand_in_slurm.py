"""`sbatch`, `srun`, `sacct` and `scancel` in one script, playing the part in STAND_IN_SLURM.

That JSON file has `plans`: for each job in turn, the states that successive calls of `sacct`
report. The last one stays. "run" runs the job's real script there and then, and "" leaves it
unlisted. `faults` says, for each command, which of its successive calls fail.
"""

import json
import os
import subprocess
import sys

command, arguments = os.path.basename(sys.argv[0]), sys.argv[1:]
if command == "srun":
    start = arguments.index("-u") - 1
    os.execv(arguments[start], arguments[start:])

with open(os.environ["STAND_IN_SLURM"]) as file:
    cluster = json.load(file)
jobs, faults = cluster["jobs"], cluster["faults"].get(command)
failing = faults and faults.pop(0)
cluster["calls"].append(command)
if failing:
    print(f"{command}: error: Socket timed out on send/recv operation", file=sys.stderr)
elif command == "sbatch":
    job_id = str(100 + len(jobs))
    jobs[job_id] = {"script": arguments[-1], "plan": (cluster["plans"] or [["run"]]).pop(0)}
    print(f"Submitted batch job {job_id}")
elif command == "scancel":
    jobs[arguments[0]]["plan"] = ["CANCELLED by 1001"]
else:
    print("JobID|State|NodeList")
    for job_id in (word for word in arguments if word in jobs):
        plan = jobs[job_id]["plan"]
        if plan[0] == "run":
            environment = os.environ | {"SLURM_JOB_ID": job_id}
            subprocess.run(["bash", jobs[job_id]["script"]], env=environment, capture_output=True)
            plan[:] = ["COMPLETED"]
        if state := plan.pop(0) if len(plan) > 1 else plan[0]:
            print(f"{job_id}|{state}|node1\n{job_id}.batch|{state}|node1")
with open(os.environ["STAND_IN_SLURM"], "w") as file:
    json.dump(cluster, file)
sys.exit(1 if failing else 0)
