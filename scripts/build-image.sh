#!/bin/sh
# Build the image localhost/tollway with buildah, for a machine that has no container engine.
#
# Such a machine often reaches no registry either, so debootstrap makes the base from Debian's
# packages. The base and the layers stay in buildah's storage, for the next build.
set -eu
PATH="$PATH:/usr/sbin:/sbin"
base=localhost/tollway-base

if ! buildah inspect --type image $base >/dev/null 2>&1; then
    root=$(mktemp -d)
    trap 'rm -rf --one-file-system "$root"' EXIT
    chmod 755 "$root"
    debootstrap --variant=minbase bookworm "$root" >/dev/null
    # As in debian:12-slim, a package starts no service, and brings no manual or translation.
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
    chmod +x "$root/usr/sbin/policy-rc.d"
    for unused in doc info locale man; do
        rm -rf "$root/usr/share/$unused/"*
        echo "path-exclude /usr/share/$unused/*"
    done >"$root/etc/dpkg/dpkg.cfg.d/slim"
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*
    container=$(buildah from scratch)
    buildah copy --quiet "$container" "$root" /
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" $base
fi

buildah build --isolation chroot --layers --pull-never --build-arg BASE=$base \
    --secret "id=certificates,src=${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}" \
    --tag localhost/tollway .
