"""Finding the files that a STAR file names."""

import os
from pathlib import Path


class Locator:
    """Tries the project directory, as RELION does; then the STAR file's own; then the project that holds it."""

    def __init__(self, star_path: Path, project_dir: Path | None) -> None:
        star_dir = star_path.absolute().parent
        projects = [parent for parent in star_dir.parents if os.path.isfile(parent / "default_pipeline.star")]
        self.directories = list(dict.fromkeys([Path(project_dir or ".").absolute(), star_dir, *projects[:1]]))

    def candidates(self, name: str) -> list[Path]:
        return list(dict.fromkeys(directory / name for directory in self.directories))

    def find(self, name: str) -> Path | None:
        paths = (directory / name for directory in self.directories)
        return next((path for path in paths if os.path.exists(path)), None)

    def tried(self, name: str) -> str:
        """For a message: the places where `name` is not."""
        places = ", ".join(f"{path}{_obstacle(path)}" for path in self.candidates(name))
        undecoded = any("\udc80" <= character <= "\udcff" for character in name)
        return f"Tried: {places}." + " The name is not UTF-8: save the STAR file as UTF-8." * undecoded


def _obstacle(path: Path) -> str:
    try:
        path.stat()
    except FileNotFoundError:
        return f" (a broken link to {os.readlink(path)})" if os.path.islink(path) else ""
    except OSError as error:
        return f" ({error.strerror})"
    return ""
