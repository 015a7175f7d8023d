"""Builds csrc as one abi3 module. It does not link against torch, so it fits every torch version."""

import platform
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, CompileError

FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
FLAGS += ["-Wno-uninitialized", "-Wno-maybe-uninitialized"]  # GCC 12 warns about its own AVX-512 header
INSTRUCTION_SETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mfma", "-mprefer-vector-width=512"]


class BuildPerInstructionSet(build_ext):
    """Compiles each isa_*.cpp with its own flags, which setuptools cannot express."""

    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type != "unix":
            raise CompileError("csrc needs GCC or Clang")
        # On macOS a second OpenMP runtime beside torch's aborts the process.
        openmp = [] if sys.platform == "darwin" else self.accepted(["-fopenmp"], "#include <omp.h>")
        if not openmp:
            self.warn("no OpenMP: the C++ back end will use one thread")
        # Unasked, GCC emits the independent exp2 chains one after another, and they wait on latency.
        common = FLAGS + openmp + self.accepted(["-Werror", "-fschedule-insns", "-fsched-pressure"])[1:]
        ext.extra_compile_args = FLAGS
        ext.extra_link_args = openmp

        def compile_for(name: str) -> str:
            flags = common + INSTRUCTION_SETS[name]
            return self.compiler.compile([f"csrc/isa_{name}.cpp"], self.build_temp, extra_postargs=flags)[0]

        Path(self.build_temp, "csrc").mkdir(parents=True, exist_ok=True)
        with ThreadPoolExecutor() as pool:
            ext.extra_objects = list(pool.map(compile_for, INSTRUCTION_SETS))
        super().build_extension(ext)

    def accepted(self, flags: list[str], program: str = "") -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.cpp")
            source.write_text(program + "\n")
            try:
                self.compiler.compile([str(source)], folder, extra_postargs=flags)
            except CCompilerError:
                return []
        return flags


setup(
    ext_modules=[
        Extension(
            "gpsample_torch.backends._native",
            sources=["csrc/module.cpp"],
            depends=sorted(path.as_posix() for path in Path("csrc").iterdir()),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            language="c++",
            optional=True,  # with no compiler the package still works, on the torch back end
        )
    ],
    cmdclass={"build_ext": BuildPerInstructionSet},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
