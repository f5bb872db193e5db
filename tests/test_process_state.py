import gc
import threading
import warnings

import botorch
import pytest

from botorch_gpplus.process_state import no_check_of_scaling, no_garbage_collection, no_warnings


def test_settings_come_back_when_the_first_thread_in_is_the_first_out():
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with no_check_of_scaling, no_warnings:
            entered.set()
            may_leave.wait(10)

    with warnings.catch_warnings(record=True, action="always") as seen:
        thread = threading.Thread(target=first)
        thread.start()
        entered.wait(10)
        with no_check_of_scaling, no_warnings:
            may_leave.set()
            thread.join()
            assert botorch.settings.validate_input_scaling.off()
            warnings.warn("hidden", stacklevel=1)
        warnings.warn("shown", stacklevel=1)
    assert botorch.settings.validate_input_scaling.on()
    assert [str(warning.message) for warning in seen] == ["shown"]


@pytest.mark.parametrize("was_running", [True, False])
def test_the_garbage_collector_is_left_as_it_was_found_even_after_an_error(was_running):
    (gc.enable if was_running else gc.disable)()
    try:
        with pytest.raises(KeyError), no_garbage_collection:
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == was_running
    finally:
        gc.enable()
