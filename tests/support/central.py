"""The real central, for tests of a station's side."""

from tests.support import free_port


def write_central_config(folder, url):
    path = folder / "central.toml"
    path.write_text(
        f'[central]\nstate_dir = "central"\n[mqtt]\nurl = "{url}"\n[web]\nlisten = "127.0.0.1:{free_port()}"\n'
    )
    return path
