"""The product with one thing changed, such as a long wait made short, in every process of a run."""

import os


def altered(folder, module, statement):
    """Environment variables under which Python runs `statement` in `module` as it starts."""
    code = f"import {module} as module\nexec({statement!r}, vars(module))\n"
    (folder / "sitecustomize.py").write_text(code)
    paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths)}
