# Sourced by `install`: gets Debian packages with whatever privileges there are.

# Installs packages system-wide, leaving no service running or set to start at boot. Runs as root.
install_system_wide() (
    set -euo pipefail
    policy=/usr/sbin/policy-rc.d
    no_cluster=/etc/postgresql-common/createcluster.d/unskew.conf
    restore() {
        rm -f "$policy" "$no_cluster"
        if [[ -e $policy.before-unskew || -L $policy.before-unskew ]]; then mv "$policy.before-unskew" "$policy"; fi
    }
    if [[ -e $policy || -L $policy ]]; then mv -n "$policy" "$policy.before-unskew"; fi
    trap restore EXIT
    printf '#!/bin/sh\nexit 101\n' | install -m 755 /dev/stdin "$policy"
    echo 'create_main_cluster = false' | install -D -m 644 /dev/stdin "$no_cluster"

    export DEBIAN_FRONTEND=noninteractive
    apt-get -qq update || echo "Some package lists are out of date; trying with those at hand." >&2
    apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "$@"
    # systemctl is absent where systemd is not running, but the links that it would remove are still made.
    dpkg --listfiles "$@" | while IFS= read -r file; do
        case $file in
            */systemd/system/*.service) rm -f /etc/systemd/system/*.wants/"${file##*/}" ;;
            /etc/init.d/*) update-rc.d "${file##*/}" disable || true ;;
        esac
    done
)

# Unpacks packages, and the dependencies that the system lacks, into the tools directory.
unpack() {
    local state=$TOOLS_DIR/apt archive link target
    mkdir -p "$state/lists/partial" "$state/cache/archives/partial" "$unpacked"
    local options=(-qq -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state/cache" -o Debug::NoLocking=true)
    apt-get "${options[@]}" update
    apt-get "${options[@]}" install --download-only --no-install-recommends "$@"
    for archive in "$state"/cache/archives/*.deb; do
        if [[ -f $archive ]]; then dpkg-deb --extract "$archive" "$unpacked"; fi
    done
    rm -rf "$state"
    # Packages link to their own files by absolute path, as Java does to its settings under /etc.
    while IFS= read -r -d '' link; do
        target=$unpacked$(readlink "$link")
        if [[ -e $target ]]; then ln -sfnr "$target" "$link"; fi
    done < <(find "$unpacked" -type l -lname '/*' -print0)
}

get_packages() {
    command -v apt-get >/dev/null || die "install the equivalents of these Debian packages, then try again: $*"
    echo "Installing $*"
    if [[ -n ${UNPRIVILEGED:-} ]]; then
        unpack "$@"
    elif ((EUID == 0)); then
        install_system_wide "$@"
    elif sudo -n true 2>/dev/null; then
        sudo bash -c "$(declare -f install_system_wide); install_system_wide \"\$@\"" install "$@"
    else
        unpack "$@"
    fi
    use_tools
}
