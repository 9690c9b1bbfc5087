# Sourced by the other scripts: puts what `install` unpacked within reach, behind anything the system has.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export TOOLS_DIR=${TOOLS_DIR:-$project/target/tools}
unpacked=$TOOLS_DIR/debian

# append VARIABLE DIRECTORY...: adds the directories that exist to a search path.
append() {
    local variable=$1 directory
    for directory in "${@:2}"; do
        if [[ -d $directory && :${!variable:-}: != *:"$directory":* ]]; then
            export "$variable=${!variable:+${!variable}:}$directory"
        fi
    done
}

use_tools() {
    append PATH "${HOME:-}/.cargo/bin" /usr/sbin "$unpacked"/usr/lib/{postgresql,jvm}/*/bin "$unpacked"/usr/{bin,sbin}
    append LD_LIBRARY_PATH "$unpacked"/{,usr/}lib/*-linux-gnu
    append PYTHONPATH "$unpacked/usr/lib/python3/dist-packages"
}

use_tools
