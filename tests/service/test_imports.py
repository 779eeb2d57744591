import subprocess
import sys

HEAVY = """
import sys
import photonlock.hardware.opening, photonlock.service.engine.pipeline
import photonlock.service.learner.__main__, photonlock.service.web.serving
print(*(name for name in ("pyarrow", "scipy.special", "scipy.linalg") if name in sys.modules))
"""


def test_the_services_processes_import_no_large_library_that_they_may_never_use():
    assert subprocess.check_output([sys.executable, "-c", HEAVY], text=True).split() == []


def test_the_web_process_does_not_import_the_tracker():
    modules = "photonlock.service.web.serving, photonlock.service.engine.changes"
    script = f"import sys, {modules}; print('photonlock.core.tracker' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
