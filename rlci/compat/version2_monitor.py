"""Format version 3 of the monitor's objects."""

from rlci.compat.migrations import TO_VERSION_3

TO_VERSION_3.rename("run", path_doubt="path_warning", data_doubt="data_warning")
TO_VERSION_3.rename("stop_rule", next_look="next_check")
TO_VERSION_3.rename("step_sample", stretches="segments")
TO_VERSION_3.rename("assumption_evidence", eras="blocks")
TO_VERSION_3.rename_kind("eras", "block_counts")
