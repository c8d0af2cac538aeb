"""A site's profile, with the campaign's [site] table laid over it."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from orchestrator.errors import InputError
from orchestrator.inputs.base import Origin, nearest
from orchestrator.inputs.site import Site, shipped_sites

_ADDED_TO = ("setup", "sbatch_options", "srun_options")
_MERGED = ("environment", "limits")


def resolve_site(site: Site) -> Site:
    """The settings in force. Lists of lines and options follow the profile's; any other key replaces it."""
    name = site.name or "generic"
    profile = _read_profile(shipped_sites().get(name, Path(name)))
    given = {key: value for key, value in site if value is not None}
    given |= {key: getattr(profile, key) + getattr(site, key) for key in _ADDED_TO}
    given |= {key: getattr(profile, key) | getattr(site, key) for key in _MERGED}
    return profile.model_copy(update={**given, "name": name})


def warning_for(site: Site, limit: float | None) -> float:
    """How many seconds before the end of an allocation, `limit` seconds long, the coordinator pauses."""
    return site.warning or (min(300, limit // 4) if limit else 300)


def _read_profile(path: Path) -> Site:
    try:
        keys = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        if set(keys) == {"site"}:  # cut from a campaign file, heading and all
            keys = keys["site"]
        profile = Site.model_validate(keys, context=Origin(path.parent))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose a site with --site or site.name.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}. A site profile is a TOML file in UTF-8.") from None
    except ValidationError as error:
        problem = error.errors()[0]
        key, message = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            similar = nearest(str(problem["loc"][-1]), Site.model_fields)
            message = f"unknown key. Did you mean {similar}?" if similar else "unknown key."
        raise InputError(f"{path}: {key}: {message}") from None
    if profile.name:
        raise InputError(f"{path}: name: a profile cannot build on another. Copy that one's keys, or use [site].")
    return profile
