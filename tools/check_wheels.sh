#!/usr/bin/env bash
# Proves what one x86-64 Linux machine can about the release files, with no container engine.
#
#     tools/check_wheels.sh [STEP...]
#
# The steps, all run by default:
#     primitives       csrc against plain loops: gcc, clang, musl, and emulated arm64 and older x86 CPUs
#     neon             the primitives are vector code on arm64
#     config           cibuildwheel's check of pyproject.toml, and the workflow against GitHub's schema
#     cross            all the C, Cython's too, compiled for arm64 Linux, arm64 macOS and Windows; any warning fails
#     sdist            the source archive
#     3.11 to 3.14     a wheel from that archive, through auditwheel, then the tests on it with the newest dependencies
#     3.14t            the same with free threading
#     clang            as 3.12, but built by clang
#     windows          a win_amd64 wheel, built and tested by Windows's Python under Wine
#     aarch64          a manylinux aarch64 wheel, cross-compiled, and as many tests as qemu runs in half an hour
#     git              an install of the last commit from a git URL
#     oldest           the tests on the 3.11 wheel, with the oldest dependencies that pyproject.toml allows
#     interop          the tests of other tools on the 3.13 wheel, with shap and ONNX
#
# It needs a package index, micromamba for conda-forge's Pythons, and on Debian
#     apt-get install git gcc clang musl-tools gcc-aarch64-linux-gnu qemu-user wine wine64
# Files go to a temporary directory. Set WORK to one outside the checkout to keep them, or to run steps singly.
# TESTS narrows the tests, as in TESTS="tests/kernels tests/test_cv.py". JOBS is the number of processes that run them
# on Linux, and MINUTES is the time that they get under qemu.
set -euo pipefail
unset PYTHONPATH BLOCKCD_CHECKED BLOCKCD_ISA

root=$(cd "$(dirname "$0")/.." && pwd)
if [[ -z ${WORK:-} ]]; then
    WORK=$(mktemp -d)
    trap 'rm -rf "$WORK"' EXIT
fi
mkdir -p "$WORK"
cd "$WORK"
work=$PWD
read -ra tests <<<"${TESTS:-tests}"
tests=("${tests[@]/#/$root/}")
pytest=(-m pytest -q -n "${JOBS:-2}" -rfEs -p no:cacheprovider)
zig=$(grep -o 'ziglang==[0-9.]*' "$root/setup.py")

fail() { echo "check_wheels: $*" >&2; exit 1; }

need() { for program; do command -v "$program" >/dev/null || fail "$program is missing: see the top of $0"; done; }

quietly() { "$@" >"$work/log" 2>&1 || { cat "$work/log" >&2; fail "failed: $*"; }; }

# conda DIRECTORY ARGUMENT...
conda() { need micromamba; [[ -d $1 ]] || quietly micromamba create -y -c conda-forge --no-pyc -p "$work/$1" "${@:2}"; }

# environment DIRECTORY VERSION
environment() {
    if [[ $2 == *t ]]; then conda "python-$2" "python-freethreading=${2%t}"; else conda "python-$2" "python=$2" python-gil; fi
    "python-$2/bin/python" -m venv --clear "$1"
}

tool() {
    if [[ ! -x tools/bin/cibuildwheel ]]; then
        environment tools 3.13
        quietly tools/bin/pip install build auditwheel patchelf cibuildwheel check-jsonschema "$zig" setuptools Cython scipy
    fi
    PATH="$work/tools/bin:$PATH" python -m "$@"
}

# bare ENVIRONMENT ARGUMENT...: its Python, with nothing else on the path, and so no compiler.
bare() { PATH="$work/$1/bin" "$work/$1/bin/python" -I "${@:2}"; }

# listed TABLE KEY: a list in pyproject.toml.
listed() {
    tool pip --version >/dev/null
    bare tools -c "import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)['$1']['$2'], sep='\n')" <"$root/pyproject.toml"
}

# install_oldest ENVIRONMENT TABLE KEY: the lower bounds of such a list, less those with a marker.
install_oldest() {
    listed "$2" "$3" | sed '/;/d; s/>=/==/' >oldest.txt
    quietly bare "$1" -m pip install --only-binary :all: --no-compile -r oldest.txt
}

# exercise ENVIRONMENT [FITS]
exercise() {
    quietly bare "$1" "$root/examples/lasso_path.py"
    bare "$1" "$root/tools/check_install.py" "${@:2}"
}

# install_group ENVIRONMENT GROUP ARGUMENT...
install_group() {
    quietly "$1/bin/pip" install "pip>=25.1"
    quietly "$1/bin/pip" install --only-binary :all: --group "$root/pyproject.toml:$2" "${@:3}"
}

run_tests() { "$1/bin/python" "${pytest[@]}" "${@:2}"; }

# compile PROGRAM ARCHITECTURE COMPILER..., with the flags of setup.py
compile() {
    local program=$1 architecture=$2 cc=("${@:3}" -O3 -fno-math-errno -Wall -Werror -I"$root/csrc")
    local others=() avx512=(-mavx2 -mfma -mavx512{f,dq,bw,vl} -mprefer-vector-width=512)
    table() { "${cc[@]}" -c -DBCD_ISA="$1" "${@:2}" "$root/csrc/primitives.c" -o "$1.o"; }
    if [[ $architecture == x86 ]]; then
        table avx2 -mavx2 -mfma
        table avx512 "${avx512[@]}"
        table vnni "${avx512[@]}" -mavx512vnni -DBCD_VNNI
        others=(-DBCD_X86 avx2.o avx512.o vnni.o)
    elif [[ $architecture == arm64 ]]; then
        table dotprod -march=armv8.2-a+dotprod
        others=(-DBCD_DOTPROD dotprod.o)
    fi
    "${cc[@]}" -static -DBCD_ISA=baseline "${others[@]}" "$root"/csrc/*.c "$root/tools/check_primitives.c" -lm -o "$program"
}

# expect TABLES COMMAND...: the primitives are right, and the CPU is offered just these tables.
expect() {
    local found
    found=$("${@:2}" 2>log) || { cat log >&2; fail "failed: ${*:2}"; }
    [[ $found == "$1" ]] || fail "${*:2} ran '$found', not '$1'"
    echo "ok: ${*:2}: $found"
}

step_primitives() {
    need gcc clang musl-gcc aarch64-linux-gnu-gcc qemu-aarch64 qemu-x86_64
    local cc cpu native=baseline
    if grep -qw avx2 /proc/cpuinfo; then native+=" avx2"; fi
    # qemu does not emulate AVX-512, so those tables run only where the CPU has it.
    if grep -qw avx512vl /proc/cpuinfo; then native+=" avx512"; else echo "skipped: avx512 is compiled, not run"; fi
    if grep -qw avx512_vnni /proc/cpuinfo; then native+=" vnni"; else echo "skipped: vnni is compiled, not run"; fi
    for cc in gcc clang musl-gcc; do
        compile "x86-$cc" x86 "$cc"
        expect "$native" "./x86-$cc"
        expect "baseline avx2" qemu-x86_64 -cpu Haswell "./x86-$cc"
        # No AVX; AVX without AVX2; AVX2 whose registers the operating system does not save.
        for cpu in Nehalem SandyBridge Haswell,-xsave; do expect baseline qemu-x86_64 -cpu "$cpu" "./x86-$cc"; done
    done
    # Without GNU C's vector types, as under MSVC.
    compile plain-loops none clang -fgnuc-version=0
    expect baseline ./plain-loops
    compile arm64-gcc arm64 aarch64-linux-gnu-gcc
    compile arm64-clang arm64 clang --target=aarch64-linux-gnu
    for cc in gcc clang; do
        expect baseline qemu-aarch64 -cpu cortex-a53 "./arm64-$cc"
        expect "baseline dotprod" qemu-aarch64 -cpu neoverse-n1 "./arm64-$cc"
    done
}

# Every function that does floating-point arithmetic must do some of it on NEON vectors.
step_neon() {
    need clang aarch64-linux-gnu-gcc
    local cc
    for cc in "clang --target=aarch64-linux-gnu" aarch64-linux-gnu-gcc; do
        $cc -O3 -fno-math-errno -DBCD_ISA=baseline -S "$root/csrc/primitives.c" -o neon.s
        awk -F '[ \t.:]+' '/^[a-z]/ { name = $1 } # the parts that GCC splits off count with their function
            $2 ~ /^f(add|sub|mul|div|madd|msub|mla|mls)$/ { vectors[name] += $3 ~ /^v/ }
            END { for (name in vectors) print name, vectors[name] ? "vector" : "scalar" }' neon.s >neon.txt
        if grep scalar neon.txt; then fail "$cc gives these no NEON"; fi
        grep -qw smlal neon.s || fail "$cc gives the products of integers no NEON"
        echo "ok: $cc: $(grep -c vector neon.txt) functions have NEON"
    done
}

step_cross() {
    local target file headers
    rm -rf generated && mkdir generated && cp -r "$root"/{src,csrc,setup.py,pyproject.toml,README.md,LICENSE} generated
    tool pip --version >/dev/null
    (cd generated && quietly ../tools/bin/python setup.py --version) # Cython writes its C
    for target in aarch64-linux-gnu:linux-aarch64 aarch64-macos:osx-arm64 x86_64-windows-gnu:win-64; do
        CONDA_OVERRIDE_OSX=14 conda "headers-${target#*:}" --platform "${target#*:}" --no-deps "python=3.14.*=*_cp314"
        headers=$(dirname "$(find "headers-${target#*:}" -name Python.h)")
        local cc=(tool ziglang cc -target "${target%:*}" -c -O2 -Wall -Werror -I"$root/csrc" -isystem "$headers" -o cross.o)
        for file in "$root"/csrc/*.c $(find generated/build -name '*.c'); do quietly "${cc[@]}" -DBCD_ISA=baseline "$file"; done
        if [[ $target == x86* ]]; then
            quietly "${cc[@]}" -DBCD_X86 "$root/csrc/cpu.c"
            quietly "${cc[@]}" -mcpu=x86_64_v3 -DBCD_ISA=avx2 "$root/csrc/primitives.c"
            quietly "${cc[@]}" -mcpu=x86_64_v4 -DBCD_ISA=avx512 "$root/csrc/primitives.c"
            quietly "${cc[@]}" -mcpu=x86_64_v4+avx512vnni -DBCD_VNNI -DBCD_ISA=vnni "$root/csrc/primitives.c"
        fi
        echo "ok: ${target%:*}"
    done
}

step_config() {
    local target builds
    for target in linux:x86_64 linux:aarch64 macos:x86_64 macos:arm64 windows:AMD64; do
        builds=$(tool cibuildwheel --print-build-identifiers --platform "${target%:*}" --archs "${target#*:}" "$root")
        [[ -n $builds ]] || fail "cibuildwheel builds nothing for $target"
        echo "ok: ${builds//$'\n'/ }"
    done
    tool check_jsonschema --builtin-schema vendor.github-workflows "$root"/.github/workflows/*.yml
}

step_sdist() {
    need git
    rm -rf source sdist
    mkdir source # a copy, so that no earlier build can leak into the archive
    git -C "$root" ls-files -z --cached --others --exclude-standard | tar -C "$root" --null -cT - | tar -xC source
    quietly tool build --sdist --outdir sdist source
    if tar -tf sdist/*.tar.gz | grep -E '/src/.*\.(c|so)$'; then fail "the sdist holds generated files"; fi
    echo "ok: $(du -h sdist/*.tar.gz)"
}

# repair NAME: makes a manylinux wheel in wheel-NAME of the one in built-NAME.
repair() {
    quietly tool auditwheel repair -w "wheel-$1" "built-$1"/*.whl
    inspect "wheel-$1"/*.whl
}

inspect() {
    tool zipfile -l "$1" >contents.txt
    if grep -E '\.libs/|\.(c|pyx|lib|pdb) ' contents.txt; then fail "the wheel holds stray files"; fi
    echo "ok: $(du -h "$1")"
}

# step_wheel NAME [VERSION COMPILER]
step_wheel() {
    local version=${2:-$1} cc=${3:-gcc}
    need "$cc"
    [[ -d sdist ]] || step_sdist
    rm -rf "built-$1" "wheel-$1"
    environment "env-$1" "$version"
    local options=(--no-deps --no-cache-dir)
    if [[ $1 == 3.11 ]]; then # the oldest build tools; every other build gets the newest
        install_oldest "env-$1" build-system requires
        options+=(--no-build-isolation)
    fi
    CC=$cc LDSHARED="$cc -shared" quietly "env-$1/bin/pip" wheel "${options[@]}" -w "built-$1" sdist/*.tar.gz
    repair "$1"
    environment "env-$1" "$version"
    quietly bare "env-$1" -m pip install --only-binary :all: --no-compile "wheel-$1"/*.whl
    exercise "env-$1"
    if [[ $1 == *t ]]; then # these packages and cvxpy's Clarabel have no free-threaded wheels, so their tests skip
        listed dependency-groups test | grep -vE '^(polars|bed-reader|pgenlib|cvxpy)\b' >tests.txt
        quietly "env-$1/bin/pip" install --only-binary :all: -r tests.txt sparsediffpy qdldl scs
        quietly "env-$1/bin/pip" install --no-deps cvxpy
        local -x PYTHON_GIL=0 # whatever the tests import
    else
        install_group "env-$1" test
    fi
    run_tests "env-$1" "${tests[@]}"
}

step_clang() { step_wheel clang 3.12 clang; }

# Python cannot open its standard streams under Wine unless they are pipes. Microsoft's C runtime comes with conda's Python.
in_wine() {
    : | WINEPREFIX=$work/wine WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b;mscoree,mshtml,winedbg.exe=' wine "$@" 2>&1 | cat
}

# windows ENVIRONMENT ARGUMENT...: its Python.
windows() { in_wine "$1/Scripts/python.exe" "${@:2}"; }

# windows_environment DIRECTORY REQUIREMENT...
windows_environment() {
    # Later Pythons call WMI and CopyFile2, which Debian 12's Wine lacks.
    conda python-win-64 --platform win-64 python=3.11
    rm -rf python-win-64/lib # Wine would confuse it with Lib
    quietly in_wine winecfg -v win10
    [[ -d $1 ]] || quietly in_wine python-win-64/python.exe -m venv "$1"
    quietly windows "$1" -m pip install --only-binary :all: "${@:2}"
}

build_windows() {
    [[ -d sdist ]] || step_sdist
    rm -rf wheel-windows
    listed build-system requires >builders.txt
    windows_environment builder-windows -r builders.txt
    cp "$root/tools/zig_from_wine.py" builder-windows/Lib/site-packages/ziglang.py
    LINUX_PYTHON=$work/tools/bin/python quietly windows builder-windows -m pip wheel --no-deps --no-cache-dir \
        --no-build-isolation -w wheel-windows sdist/*.tar.gz
    inspect wheel-windows/*-win_amd64.whl
}

# Packages written in Rust, such as polars, need a source of random bytes that Debian 12's Wine lacks.
give_wine_random_bytes() {
    cat >random.c <<'END'
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(BYTE *bytes, SIZE_T count) { return RtlGenRandom(bytes, (ULONG)count); }
END
    quietly tool ziglang cc -target x86_64-windows-gnu -O2 -s -shared random.c -o python-win-64/bcryptprimitives.dll
}

# Dask's cluster waits to read the same time five times over, so the clock must tick as slowly as that of Windows.
give_wine_a_coarse_clock() {
    cat >"$1/Lib/site-packages/sitecustomize.py" <<'END'
import functools, time
time.time = functools.partial(lambda fine: int(fine() * 64) / 64, time.time)
END
}

step_windows() {
    need wine
    build_windows
    give_wine_random_bytes
    listed dependency-groups test >tests.txt
    windows_environment env-windows -r tests.txt wheel-windows/*.whl
    give_wine_a_coarse_clock env-windows
    quietly windows env-windows -m pip install --force-reinstall --no-deps wheel-windows/*.whl
    quietly windows env-windows -I "Z:$root/examples/lasso_path.py"
    windows env-windows -I "Z:$root/tools/check_install.py"
    windows env-windows "${pytest[@]}" -n 0 "${tests[@]/#/Z:}" # a worker of xdist can hang under Wine
}

# This machine's Python of the same version builds it, with the other's headers.
build_aarch64() {
    [[ -d sdist ]] || step_sdist
    rm -rf built-aarch64 wheel-aarch64
    CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
        CFLAGS="-DNDEBUG -I$work/python-linux-aarch64/include/python3.12" \
        _PYTHON_HOST_PLATFORM=linux-aarch64 SETUPTOOLS_EXT_SUFFIX=.cpython-312-aarch64-linux-gnu.so \
        quietly builder-aarch64/bin/pip wheel --no-deps --no-cache-dir -w built-aarch64 sdist/*.tar.gz
    repair aarch64
}

# aarch64_environment DIRECTORY REQUIREMENT...: its Python is a script that starts qemu, so that tests can start it too.
aarch64_environment() {
    rm -rf "$1" && mkdir -p "$1/bin"
    echo "home = $work/python-linux-aarch64/bin" >"$1/pyvenv.cfg"
    printf '#!/bin/sh\nexec %q -cpu neoverse-n1 -L /usr/aarch64-linux-gnu -0 "$0" %q "$@"\n' \
        "$(command -v qemu-aarch64)" "$work/python-linux-aarch64/bin/python" >"$1/bin/python"
    chmod +x "$1/bin/python"
    quietly builder-aarch64/bin/pip install --target "$1/lib/python3.12/site-packages" --only-binary :all: \
        --platform=manylinux{2014,_2_{17..36}}_aarch64 "${@:2}"
}

step_aarch64() {
    need aarch64-linux-gnu-gcc qemu-aarch64
    CONDA_OVERRIDE_GLIBC=2.36 conda python-linux-aarch64 --platform linux-aarch64 python=3.12
    environment builder-aarch64 3.12
    build_aarch64
    listed dependency-groups test >tests.txt
    aarch64_environment env-aarch64 -r tests.txt wheel-aarch64/*.whl
    exercise env-aarch64 10
    # qemu ignores a cap on memory, and crashes on a thread in a forked child. It is too slow for the limit on the time that
    # Ctrl-C takes, and the last test alone would outlast the half hour.
    local left_out="under_a_cap_on_memory or fork_after_a_threaded_fit or test_interrupt or wide_data_with_no_penalty"
    run_tests env-aarch64 -n 0 -p time_box --minutes "${MINUTES:-30}" -k "not ($left_out)" "${tests[@]}"
}

step_git() {
    need git gcc
    environment env-git 3.11
    quietly env-git/bin/pip install "git+file://$root"
    exercise env-git
}

step_oldest() {
    [[ -d wheel-3.11 ]] || step_wheel 3.11
    environment env-oldest 3.11
    install_oldest env-oldest project dependencies
    # The test tools get the newest versions that suit those. Scikit-learn 1.6 is older than pandas 3, and new pyarrow needs NumPy 2.
    install_group env-oldest test -c oldest.txt "pandas==2.2.*" "pyarrow<22" wheel-3.11/*.whl
    exercise env-oldest
    run_tests env-oldest "${tests[@]}"
}

step_interop() {
    [[ -d wheel-3.13 ]] || step_wheel 3.13
    environment env-interop 3.13
    install_group env-interop interop pytest-xdist wheel-3.13/*.whl
    run_tests env-interop "$root/tests/estimators/test_other_tools.py"
}

(($#)) || set -- primitives neon config cross sdist 3.11 3.12 3.13 3.14 3.14t clang windows aarch64 git oldest interop
for step; do
    echo "== $step"
    case $step in
    primitives | neon | config | cross | sdist | clang | windows | aarch64 | git | oldest | interop) "step_$step" ;;
    3.*) step_wheel "$step" ;;
    *) fail "there is no step '$step': see the top of $0" ;;
    esac
done
echo "All passed."
