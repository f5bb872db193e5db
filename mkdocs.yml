site_name: botorch-gpplus
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/examples_as_code.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            members: false
            heading_level: 3
            show_root_full_path: false
nav:
  - Home: index.md
  - Optimise with Ax:
      - Multi-fidelity optimisation: ax.md
      - Categorical inputs: categorical.md
      - Multi-objective, constraints and batches: objectives.md
      - Lab batches from spreadsheets: lab.md
      - Design a part with two meshes: engineering.md
      - The design to make, and whether to go on: status.md
      - Transfer learning and descriptors: knowledge.md
      - Hierarchical spaces, rules and active learning: spaces.md
      - Outliers, edits, failures and early stopping: untidy.md
      - Saving, databases and locks: storage.md
      - Clusters, checkpoints and GPUs: scale.md
  - Model your data:
      - Surrogate models from a table: emulator.md
      - Calibration of a simulator: calibration.md
      - The models in BoTorch: botorch.md
      - The models in Ax's own generator: modular.md
  - Help:
      - troubleshooting.md
      - tables.md
      - stock-ax.md
      - from-gpplus.md
      - paper-options.md
  - Background:
      - decisions.md
      - model.md
      - architecture.md
  - Reference:
      - api.md
      - reference/ax.md
      - reference/core.md
      - reference/analysis.md
      - reference/parts.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/method.md
      - benchmarks/validation.md
      - benchmarks/advice.md
      - benchmarks/speed.md
      - benchmarks/big-tables.md
      - benchmarks/failures.md
      - benchmarks/knowledge.md
      - benchmarks/spaces.md
      - benchmarks/calibration.md
