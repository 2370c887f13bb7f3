#!/usr/bin/env python3
"""Mounts folders of process 1's mount namespace at the same paths in the caller's, creating them in both.

mount(8) refuses a source in another namespace, so this uses open_tree(2) and move_mount(2). A folder that is a shared
mount stays one: what either side mounts in it, such as a network namespace in /run/netns, the other sees.
"""

import ctypes
import os
import sys

# These system calls have the same numbers on x86-64 and arm64.
OPEN_TREE = 428
MOVE_MOUNT = 429
OPEN_TREE_CLONE = 1
MOVE_MOUNT_F_EMPTY_PATH = 4
AT_FDCWD = -100
AT_RECURSIVE = 0x8000
CLONE_NEWNS = 0x20000

libc = ctypes.CDLL(None, use_errno=True)


def check(result, step):
    if result < 0:
        sys.exit(f"error: cannot {step}: {os.strerror(ctypes.get_errno())}")
    return result


own = os.open("/proc/self/ns/mnt", os.O_RDONLY)
other = os.open("/proc/1/ns/mnt", os.O_RDONLY)

for folder in sys.argv[1:]:
    path = os.fsencode(folder)
    check(libc.setns(other, CLONE_NEWNS), "enter the mount namespace of process 1")
    os.makedirs(folder, exist_ok=True)
    tree = check(libc.syscall(OPEN_TREE, AT_FDCWD, path, OPEN_TREE_CLONE | AT_RECURSIVE), f"open {folder}")
    check(libc.setns(own, CLONE_NEWNS), "return to the caller's mount namespace")
    os.makedirs(folder, exist_ok=True)
    check(libc.syscall(MOVE_MOUNT, tree, b"", AT_FDCWD, path, MOVE_MOUNT_F_EMPTY_PATH), f"mount {folder}")
