#!/usr/bin/env bash
# Shows that the regression gate can fail: in a scratch clone, make the MTTKRP work on tiles that
# are far too shallow, and compare that commit with its parent.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git clone -q "$(dirname "$0")/.." "$scratch"
cd "$scratch"
sed -i 's/_DEPTH = [0-9]*/_DEPTH = 4/' src/krptt/_kernels/trains/mttkrp.pxi
git commit -qam "Slow the MTTKRP down"
cd asv_bench
asv continuous --factor 1.3 --bench track_cost HEAD~1 HEAD | tee "$scratch/log" && {
  echo "The gate let a slow kernel through." >&2
  exit 1
}
grep -q "^| *+.*track_cost('mttkrp'" "$scratch/log"
echo "The gate caught the slow kernel."
