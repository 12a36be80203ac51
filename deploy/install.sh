#!/usr/bin/env bash
# Install, upgrade or roll back a station on Debian or Raspberry Pi OS (64-bit). Safe to repeat.
set -euo pipefail
umask 022

usage() {
  cat <<'END'
Usage: install.sh [--with EXTRA] [--without EXTRA] install this copy of floodeye, or upgrade to it
       install.sh --rollback [--restore-database]  return to the release before

  --with EXTRA        Add postgres (the centre's PostgreSQL driver) or heic (HEIC pictures).
                      Upgrades keep it. Repeat the option, or separate names with commas.
  --without EXTRA     Drop one again.
  --restore-database  If the newer release migrated the database, go back to the copy from
                      before the upgrade. Later readings are set aside.

Environment:
  PYTHON             the interpreter (default /usr/bin/python3)
  FLOODEYE_SETTLE_S  how long a release must stay up to count as working (default 150)
  FLOODEYE_ROOT      for trials: a folder in place of /. It needs SYSTEMCTL, a stand-in for
                     systemctl. No user or system package is added.
END
}

SOURCE=$(cd -P "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
ROOT=${FLOODEYE_ROOT:+$(realpath -m "$FLOODEYE_ROOT")}
PYTHON=${PYTHON:-/usr/bin/python3}
SETTLE_S=${FLOODEYE_SETTLE_S:-150} # longer than WatchdogSec, so that a hang shows too
OPT=$ROOT/opt/floodeye
ETC=$ROOT/etc/floodeye
STATE=$ROOT/var/lib/floodeye
UNITS=$ROOT/etc/systemd/system
CONFIG=$ETC/station.toml
KNOWN_EXTRAS=(heic postgres) # deploy/pin.py pins what they need
declare -A CHOSEN=()         # --with or --without, by extra

say() { echo "$*" >&2 || true; } # the terminal may be gone
die() { say "install.sh: $1"; exit "${2:-1}"; }
ctl() { "${SYSTEMCTL:-systemctl}" "$@"; }
as_station() { if [[ $ROOT ]]; then "$@"; else runuser -u floodeye -- "$@"; fi; }
release_at() { if [[ -L $OPT/$1 ]]; then readlink -f "$OPT/$1"; fi; }
database() { as_station "$1/bin/python" "$1/deploy/database.py" "$2" "$DATA_DIR"; }
sleeps() { ctl is-enabled --quiet floodeye-once.timer 2>/dev/null; }
unit() { if sleeps; then echo floodeye-once.timer; else echo floodeye.service; fi; }
extras_of() { if [[ $1 && -e $1/.extras ]]; then cat "$1/.extras"; fi; }

read_options() {
  local option text names name
  while (($#)); do
    option=${1%%=*}
    [[ $option == --with || $option == --without ]] || { usage >&2; exit 2; }
    [[ $1 == *=* ]] || shift
    text=${1:-}
    IFS=', ' read -ra names <<<"${text#"$option"=}"
    for name in "${names[@]:-}"; do
      name=${name,,}
      [[ $name != postgresql ]] || name=postgres
      [[ " ${KNOWN_EXTRAS[*]} " == *" $name "* ]] ||
        die "$option takes one of: ${KNOWN_EXTRAS[*]}." 2
      CHOSEN[$name]=$option
    done
    shift
  done
}

# Those of a release, as the options change them, with commas between.
choose_extras() {
  local name kept extras=
  kept=,$(extras_of "$1"),
  for name in "${KNOWN_EXTRAS[@]}"; do
    case ${CHOSEN[$name]:-$kept} in --with | *,"$name",*) extras+=,$name ;; esac
  done
  echo "${extras#,}"
}

begin() {
  [[ $SETTLE_S =~ ^(0|[1-9][0-9]*)$ ]] || die "FLOODEYE_SETTLE_S must be whole seconds." 2
  if [[ $ROOT ]]; then
    [[ ${SYSTEMCTL:-} ]] || die "FLOODEYE_ROOT needs SYSTEMCTL, a stand-in for systemctl." 2
  else
    ((EUID == 0)) || die "Run this as root: sudo $0" 2
    [[ -d /run/systemd/system ]] || die "systemd is not running here. See docs/install.md."
    [[ $(getconf LONG_BIT) == 64 ]] || die "floodeye needs a 64-bit system."
  fi
  mkdir -p "$OPT/releases"
  exec 9>"$OPT/.lock"
  flock -n 9 || die "Another install.sh is running."
  cd / # the station's user may not be allowed in the caller's folder
}

prepare_system() {
  if ! "$PYTHON" -c 'import ensurepip' 2>/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends python3-venv
  fi
  id floodeye &>/dev/null ||
    useradd --system --user-group --home-dir "$STATE" --shell /usr/sbin/nologin floodeye
  usermod --append --groups video,plugdev floodeye
}

# One that exists keeps its owner and mode.
make_folder() {
  [[ ! -d $1 ]] || return 0
  install -d -m "$2" "$1"
  [[ $ROOT ]] || chown "$3" "$1"
}

prepare_folders() {
  mkdir -p "$UNITS" "$ROOT/usr/local/bin"
  make_folder "$ETC" 755 root:root
  make_folder "$ETC/secrets" 700 root:root
  make_folder "$STATE" 750 floodeye:floodeye
  sed 's|^data_dir = "data"|data_dir = "/var/lib/floodeye"|' "$SOURCE/config/station.toml" \
    >"$ETC/station.toml.example"
}

# The version, and a digest of all that goes into a release: changed code is a new release.
release_name() (
  cd "$SOURCE"
  version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' daemon/floodeye/__init__.py)
  digest=$({
    "$PYTHON" -V
    echo "$EXTRAS"
    find pyproject.toml daemon deploy systemd -type f -not -name '*.pyc' -print0 |
      LC_ALL=C sort -z | xargs -0 sha256sum
  } | sha256sum)
  echo "$version-${digest:0:8}"
)

# A virtual environment cannot be moved, so it is built in place and marked when whole.
build() {
  local pip=("$1/bin/pip" install --quiet --disable-pip-version-check --no-cache-dir
    --only-binary :all: --constraint "$SOURCE/deploy/constraints.txt")
  [[ ! -e $1/.complete ]] || return 0
  say "Building ${1##*/}${EXTRAS:+ with $EXTRAS} ..."
  rm -rf "$1"
  if ! { "$PYTHON" -m venv "$1" && "${pip[@]}" hatchling &&
    "${pip[@]}" --no-build-isolation "$SOURCE${EXTRAS:+[$EXTRAS]}"; }; then
    rm -rf "$1"
    die "The build failed; the station is as it was. Check the network and the free space."
  fi
  cp -r "$SOURCE"/{CHANGELOG.md,deploy,docs,systemd} "$1"
  chmod -R a+rX "$1"/{CHANGELOG.md,deploy,docs,systemd}
  echo "$EXTRAS" >"$1/.extras"
  sync -f "$1"
  touch "$1/.complete"
}

# Also sets DATA_DIR.
validate() {
  as_station "$1/bin/floodeye" check --config "$CONFIG" ||
    die "${1##*/} does not accept $CONFIG; the station is as it was." 2
  DATA_DIR=$(as_station "$1/bin/python" -c 'import pathlib, sys
from floodeye.config.load import load_config
print(load_config(pathlib.Path(sys.argv[1])).station.data_dir.resolve())' "$CONFIG")
  local service folder folders
  service=$(unit)
  read -ra folders <<<"$(ctl show --value -p ReadWritePaths "${service%.*}.service")"
  for folder in "$STATE" "${folders[@]}"; do
    [[ $DATA_DIR/ != "$(realpath -m "${folder#-}")"/* ]] || return 0
  done
  die "The service cannot write in $DATA_DIR. In $CONFIG, set data_dir = \"$STATE\"." 2
}

# A rename, so that a power cut leaves the old link or the new.
point() { ln -sfn "releases/${2##*/}" "$OPT/.link" && mv -T "$OPT/.link" "$OPT/$1"; }

select_release() {
  local file
  for file in "$1"/systemd/*; do
    install -m 644 "$file" "$UNITS/.floodeye" || return
    sync "$UNITS/.floodeye" && mv "$UNITS/.floodeye" "$UNITS/${file##*/}" || return
  done
  point current "$1" && ln -sfn "$OPT/current/bin/floodeye" "$ROOT/usr/local/bin/floodeye" &&
    sync "$OPT" "$UNITS" && ctl daemon-reload
}

stop() { ctl stop floodeye-once.timer floodeye-once.service floodeye.service 2>/dev/null || true; }
start() { ctl enable --quiet "$(unit)" && ctl start "$(unit)"; }

comes_up() {
  if sleeps; then
    ctl start floodeye-once.service && start
    return
  fi
  start || return
  local first
  first=$(ctl show --value -p InvocationID floodeye.service)
  say "Started. Watching it for $SETTLE_S s ..."
  for ((waited = 0; ; waited++)); do
    ctl is-active --quiet floodeye.service || return
    [[ $(ctl show --value -p InvocationID floodeye.service) == "$first" ]] || return
    ((waited < SETTLE_S)) || return 0
    sleep 1
  done
}

# From here on a dropped SSH session must not leave the station stopped.
hold_on() { trap '' HUP INT PIPE; }

upgrade() {
  local old=$1 new=$2
  hold_on
  stop
  if database "$new" keep && point previous "$old" && select_release "$new" && comes_up; then
    return
  fi
  say "${new##*/} did not come up. Returning to ${old##*/}."
  stop
  database "$old" restore || say "The database could not be restored."
  if [[ $BEFORE ]]; then point previous "$BEFORE" || true; else rm -f "$OPT/previous"; fi
  if ! { select_release "$old" && start; }; then
    die "${old##*/} does not start either. See: journalctl -t floodeye"
  fi
  die "The upgrade failed, and ${old##*/} runs again. See: journalctl -t floodeye"
}

prune() {
  local release
  for release in "$OPT"/releases/*; do
    [[ $release -ef $1 || $release -ef $OPT/current || $release -ef $OPT/previous ]] ||
      rm -rf "$release"
  done
}

install_release() {
  [[ -e $SOURCE/pyproject.toml ]] || die "Run this from a copy of floodeye's source." 2
  [[ $ROOT ]] || prepare_system
  "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "floodeye needs Python 3.11 or later, as in Debian 12."
  prepare_folders
  local old new
  old=$(release_at current)
  EXTRAS=$(choose_extras "$old")
  new=$(realpath "$OPT/releases")/$(release_name)
  prune "$new" # refused releases must not fill the card
  build "$new"
  [[ $old == "$new" ]] || ! ctl is-enabled --quiet floodeye-centre.service 2>/dev/null ||
    say "The centre keeps its old release until: systemctl restart floodeye-centre"
  if [[ ! -e $CONFIG ]]; then
    select_release "$new"
    say "Installed ${new##*/}. Write $CONFIG from the example beside it, then run this again."
    return
  fi
  validate "$new"
  database "$new" fits || die "The database is too new for ${new##*/}. Use --rollback."
  if [[ $old && $old != "$new" ]]; then
    upgrade "$old" "$new"
  else
    select_release "$new"
    ctl is-active --quiet "$(unit)" || comes_up ||
      die "The station did not come up. See: journalctl -t floodeye"
  fi
  prune "$new"
  say "${new##*/} is running."
}

roll_back() {
  local newer
  newer=$(release_at current)
  [[ -e $BEFORE/.complete && $BEFORE != "$newer" ]] || die "There is no release to return to."
  validate "$BEFORE"
  database "$BEFORE" fits || [[ $1 ]] ||
    die "The database is too new for ${BEFORE##*/}. Add --restore-database; see --help."
  hold_on
  stop
  if ! { database "$BEFORE" restore && select_release "$BEFORE" && comes_up; }; then
    stop
    database "$newer" keep || true
    select_release "$newer" && start
    die "The rollback failed; ${newer##*/} stays. See: journalctl -t floodeye"
  fi
  rm "$OPT/previous" # so that repeating the command does not undo it
  say "${BEFORE##*/} is running."
  local extras
  extras=$(extras_of "$BEFORE")
  [[ $extras == "$(extras_of "$newer")" ]] || say "It has other extras: ${extras:-none}."
}

case "$*" in
  --rollback | "--rollback --restore-database") ;;
  -h | --help) usage; exit ;;
  *) read_options "$@" ;;
esac
begin
BEFORE=$(release_at previous)
if [[ ${1:-} == --rollback ]]; then roll_back "${2:-}"; else install_release; fi
