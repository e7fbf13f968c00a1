#!/bin/sh
# Run a command as root where that is possible and of use; elsewhere the command says what it lacks.
if [ "$(id -u)" != 0 ] && [ "$(uname)" = Linux ] && command -v sudo >/dev/null; then
    exec sudo "$@"
fi
exec "$@"
