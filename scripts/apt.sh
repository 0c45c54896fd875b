# Sourced by the other scripts.

# Installs those of the named packages that are missing. Without root, it names them.
install_debian_packages() {
    command -v apt-get >/dev/null || return 0
    local name missing=()
    for name in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed* ]] ||
            missing+=("$name")
    done
    [[ ${#missing[@]} -gt 0 ]] || return 0
    if [[ $(id -u) != 0 ]]; then
        echo "Some system packages are missing. Run: sudo apt-get install ${missing[*]}" >&2
        return 0
    fi
    # One stale source fails the update, while the others may still serve what is needed.
    apt-get update -qq || true
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}"
}
