"""Builds the Cython kernels, and the C primitives once for each instruction set."""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

RUNTIME = "blockcd._kernels._cython"  # one copy of Cython's support code, in place of one in each kernel
CHECKED = os.environ.get("BLOCKCD_CHECKED") == "1"  # bounds checks and sanitizers
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined", "-g"]
RELEASE = ["-O3", "-g0", "-fno-math-errno", "-fvisibility=hidden"]
AVX512 = ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mprefer-vector-width=512"]
STRIP = ["-s"] if sys.platform == "linux" else []

# MSVC has no vector types, so Windows builds use the clang in zig, which pip can install. Zig's releases differ much.
USES_ZIG = sysconfig.get_platform() == "win-amd64"
ZIG_RELEASE = "ziglang==0.17.1"
ZIG = f'"{Path(sys.executable).as_posix()}" -m ziglang cc -target x86_64-windows-gnu -mcpu=baseline -DMS_WIN64='


class Build(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()
        if USES_ZIG and self.compiler is None:
            self.compiler = "mingw32"
            os.environ["CC"] = ZIG

    def build_extensions(self):
        msvc = self.compiler.compiler_type == "msvc"
        flags = ["/O2"] if msvc else ["-O1", *SANITIZERS] if CHECKED else RELEASE
        for extension in self.extensions:
            extension.extra_compile_args = flags
            extension.extra_link_args = [] if msvc else SANITIZERS if CHECKED else STRIP
            if self.compiler.compiler_type == "mingw32":  # or its import library would land in the wheel
                unused = os.path.join(self.build_temp, f"{extension.name}.lib")
                extension.extra_link_args = [f"-Wl,--out-implib,{unused}"]
            if extension.name.endswith(".lines"):
                extension.extra_objects = self.build_primitives(flags, msvc)
        super().build_extensions()

    def build_primitives(self, flags, msvc):
        # MSVC gets its conforming preprocessor, and no link-time inlining, which could mix instruction sets.
        flags = flags + (["/std:c11", "/GL-"] if msvc else [])
        builds = {"baseline": []}
        target = (sys.platform == "darwin" and os.environ.get("ARCHFLAGS")) or self.plat_name
        if ("x86_64" in target or "amd64" in target) and "arm64" not in target:
            builds["avx2"] = ["/arch:AVX2"] if msvc else ["-mavx2", "-mfma"]
            builds["avx512"] = ["/arch:AVX512"] if msvc else builds["avx2"] + AVX512
            builds["vnni"] = [*builds["avx512"], "-DBCD_VNNI"] + ([] if msvc else ["-mavx512vnni"])
        elif "linux" in target and "aarch64" in target:
            builds["dotprod"] = ["-march=armv8.2-a+dotprod"]

        def build(source, name, macros, extra):
            folder = os.path.join(self.build_temp, name)
            return self.compiler.compile([source], folder, macros, extra_postargs=flags + extra)

        made = [(macro, "1") for name, macro in (("avx2", "BCD_X86"), ("dotprod", "BCD_DOTPROD")) if name in builds]
        objects = build("csrc/cpu.c", "cpu", made, [])
        for name, extra in builds.items():
            objects += build("csrc/primitives.c", name, [("BCD_ISA", name)], extra)
        return objects


sources = sorted(path.as_posix() for path in Path("csrc").glob("*.[ch]"))
extensions = [
    Extension(
        ".".join(path.with_suffix("").parts[1:]),
        [path.as_posix()],
        include_dirs=["csrc"],
        depends=sources if path.stem == "lines" else ["csrc/primitives.h", "csrc/handover.h"],
    )
    for path in sorted(Path("src").rglob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "show_performance_hints": not CHECKED,  # there would be one for each check of bounds
    "wraparound": False,
    "cdivision": True,
    "infer_types": True,
    "auto_pickle": False,
    "freethreading_compatible": True,  # a kernel's objects belong to one fit, and its module has no other state
}
setup(
    ext_modules=cythonize(
        [*extensions, Extension(RUNTIME, [])],
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src"],
        compiler_directives=directives,
        shared_utility_qualified_name=RUNTIME,
    ),
    cmdclass={"build_ext": Build},
    setup_requires=[ZIG_RELEASE] if USES_ZIG else [],
)
