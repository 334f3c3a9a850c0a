# shellcheck shell=bash
# Cross-build the core for arm64, and run its tests under qemu-user; GoogleTest's flags may follow

need_packages arm64
root=build/arm64-root
mapfile -t libraries < <(sed -n 's/^build: //p' .ci/packages.txt | tr ' ' '\n' | grep -e '-dev$')
unpack_debian "$root" arm64 libstdc++-12-dev "${libraries[@]}"

configure build/arm64 --toolchain "$PWD/.ci/packaging/arm64.cmake"
ninja -C build/arm64 -j "${JOBS:-$(nproc)}" core_test >&2

# A Raspberry Pi 4's processor: NEON, and none of the later extensions. The tests left out restrict
# system calls with seccomp, which qemu-user does not offer.
shards=${JOBS:-$(nproc)}
seq 0 $((shards - 1)) | GTEST_TOTAL_SHARDS=$shards xargs -P "$shards" -I '{}' env 'GTEST_SHARD_INDEX={}' \
  qemu-aarch64 -cpu cortex-a72 -L "$root" build/arm64/tests/bin/core_test --gtest_brief=1 \
  '--gtest_filter=-ExecutableMemory.*' "$@"
