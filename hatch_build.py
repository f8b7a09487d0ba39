"""Compile the agent's kernels if there is a C compiler. Without one, NumPy does their work."""

import os
import runpy
import shlex
import subprocess
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PACKAGE = "paracal_agent/kernels"
# Sums may be reordered, so that they fill vectors. NaN and infinity keep their meaning.
_FLAGS = (
    "-O3 -std=gnu11 -shared -fPIC -fno-math-errno"
    " -fassociative-math -fno-signed-zeros -fno-trapping-math"
)


def compile_kernels(root):
    """Build beside the source, where an editable install looks. Returns the files."""
    folder = Path(root, "agent", _PACKAGE)
    library = runpy.run_path(str(folder / "library.py"))
    paths = {precision: library["library_path"](precision) for precision in library["PRECISIONS"]}
    for stale in set(folder.glob("kernels-*.so")) - set(paths.values()):
        stale.unlink()
    command = [*shlex.split(os.environ.get("CC") or "cc"), *_FLAGS.split()]
    command += [source for source in library["SOURCES"] if source.suffix == ".c"]
    for precision, path in paths.items():
        # A program that runs from this checkout may have the library loaded.
        scratch = path.with_name(f"{os.getpid()}-{path.name}")
        subprocess.run([*command, f"-Dreal={precision}", "-o", scratch], check=True)
        scratch.replace(path)
    return list(paths.values())


class KernelsHook(BuildHookInterface):
    def initialize(self, version, build_data):
        try:
            built = compile_kernels(self.root)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The kernels are not compiled, so solves are slower: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(x): f"{_PACKAGE}/{x.name}" for x in built}
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
