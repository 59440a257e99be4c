"""Build the kernels: once for any processor and, on x86-64, once more for AVX2.

``FASTIV_CHECKED=1`` builds them with bounds checks and AddressSanitizer (see CONTRIBUTING.md).
"""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("FASTIV_CHECKED") == "1"
WINDOWS = sys.platform == "win32"
SHARED = [p.as_posix() for p in Path("fastiv_ext").iterdir() if p.suffix in {".h", ".pxd", ".pxi"}]


def extension(name: str, flags: list[str]) -> Extension:
    sanitizer = ["-fsanitize=address"] if CHECKED else []
    return Extension(
        f"fastiv_ext.{name}",
        [f"fastiv_ext/{name}.pyx"],
        include_dirs=["fastiv_ext"],
        depends=SHARED,
        # Without trapping maths the compiler may vectorise clamps; no result changes.
        extra_compile_args=([] if WINDOWS else ["-O3", "-fno-trapping-math"]) + flags + sanitizer,
        extra_link_args=sanitizer,
    )


extensions = [extension("baseline", [])]
if sysconfig.get_platform().endswith("x86_64") and "arm64" not in os.environ.get("ARCHFLAGS", ""):
    extensions.append(extension("avx2", ["-mavx2", "-mfma"]))

setup(
    options={"build_ext": {"parallel": 2}},
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
)
