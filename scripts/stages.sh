# Shell helpers of the installer: messages, logged stages and Debian packages.

CONDA_HINT="Or run ./install.sh --conda, which needs neither root nor apt, and takes about 4 minutes."

say() { printf '%s\n' "$*" >&2; }
fail() { say "install.sh: $*"; exit 1; }

# stage LOG TITLE DURATION COMMAND...: run quietly; on failure show the end of the log.
stage() {
  local log=$1 title=$2 duration=$3 status
  shift 3
  say "[$(date +%T)] $title (about $duration)"
  mkdir -p "$(dirname "$log")"
  set +e
  (set -e; "$@") >"$log" 2>&1 </dev/null
  status=$?
  set -e
  if [ "$status" -ne 0 ]; then
    tail -n 30 "$log" >&2
    fail "'$title' failed. The whole log is $log. Run the command again to resume."
  fi
}

# require_debian_packages LOG PACKAGE...: install those that are missing, or say how to.
require_debian_packages() {
  local log=$1 package missing=() as_root=()
  shift
  if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    [ -n "${DBC_SKIP_APT:-}" ] || fail "this system has no apt. Either activate a Firedrake environment, or install
the equivalents of these Debian packages and run again with DBC_SKIP_APT=1:
  $*
$CONDA_HINT"
  fi
  [ -z "${DBC_SKIP_APT:-}" ] || return 0
  for package in "$@"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ "$(id -u)" -ne 0 ]; then
    sudo -n true 2>/dev/null || fail "system packages are missing, and installing them needs root. Run this, then try again:
  sudo apt-get update && sudo apt-get install ${missing[*]}
$CONDA_HINT"
    as_root=(sudo -n)
  fi
  stage "$log" "Installing ${#missing[@]} Debian packages" "1 minute" apt_install
}

apt_install() {
  "${as_root[@]}" apt-get update
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}
