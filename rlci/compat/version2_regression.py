"""Format version 3 of the regression's and the estimators' objects."""

from rlci.compat.migrations import TO_VERSION_3

TO_VERSION_3.rename("glm_sums", anchor="expansion_point")
TO_VERSION_3.rename("glm_summary", stretches="segment_scores", pull="score_since_fit")
TO_VERSION_3.rename("regression_reading", roughness="sampling_load")
TO_VERSION_3.rename("regression_evidence", summary="statistics")
TO_VERSION_3.rename("glm", _scaling="_preconditioner", _excitation="_input_moments")
TO_VERSION_3.rename("lora", _least="_smallest_singular", _excitation="_input_moments")
