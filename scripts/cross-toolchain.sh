# Finds a Rust that can build for other platforms. scripts/check-platforms and
# scripts/test-platforms source this file from the repository's root.

MACOS=aarch64-apple-darwin
ARM=aarch64-unknown-linux-gnu
MUSL=x86_64-unknown-linux-musl
WINDOWS_MSVC=x86_64-pc-windows-msvc
WINDOWS_GNU=x86_64-pc-windows-gnu

# The latest Rust for which conda-forge has the standard libraries of macOS, ARM and Windows.
CONDA_RUST=1.94.0

scratch=$(realpath -m "${CARGO_TARGET_DIR:-target}")/platforms
export CARGO_TARGET_DIR=$scratch/target CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=false

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

has_std() {
    local target
    for target; do
        [[ -d $(rustc --print target-libdir --target "$target") ]] || return 1
    done
}

# Keeps the Rust in use if it has the targets $@. If not, unpacks conda-forge's under the target
# directory, and puts that on the PATH.
use_rust_for() {
    has_std "$@" && return
    local prefix=$scratch/rust-$CONDA_RUST
    if [[ ! -e $prefix/complete ]]; then
        command -v micromamba >/dev/null || die "run \`rustup target add $*\`, or install micromamba"
        rm -rf "$prefix"
        micromamba create --quiet --yes --prefix "$prefix" --channel conda-forge --no-deps \
            {rust,rust-src,rust-std-{x86_64-unknown-linux-gnu,$MACOS,$ARM,$WINDOWS_MSVC}}="$CONDA_RUST"
        touch "$prefix/complete"
    fi
    export PATH=$prefix/bin:$PATH
}

# Runs Cargo's command $2 for the target $1, and builds the standard library if there is none.
cargo_for() {
    local target=$1 options=("$2" --quiet --locked --ignore-rust-version --target "$1" "${@:3}")
    if has_std "$target"; then
        cargo "${options[@]}"
    else
        RUSTC_BOOTSTRAP=1 cargo -Zbuild-std=std "${options[@]}"
    fi
}
