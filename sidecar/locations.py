"""Where files are when no flag says. platformdirs is imported late, as it is slow to load."""

from __future__ import annotations

import os


def default_vault() -> str:
    import platformdirs

    return os.path.join(platformdirs.user_data_dir("hushfs"), "secrets.vault")


def default_config() -> str:
    import platformdirs

    return os.path.join(platformdirs.user_config_dir("hushfs"), "config.toml")


def state_directory() -> str:
    import platformdirs

    return platformdirs.user_state_dir("hushfs")


def default_socket() -> str:
    # Not platformdirs: without a login session it names /run/user/UID, which only root can create.
    runtime = os.environ.get("XDG_RUNTIME_DIR") or f"/run/user/{os.geteuid()}"
    try:
        if os.stat(runtime).st_uid == os.geteuid():
            return os.path.join(runtime, "hushfs", "control.sock")
    except OSError:
        pass
    return f"/tmp/hushfs-{os.geteuid()}/control.sock"
