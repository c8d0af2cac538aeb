"""A site's profile, with the campaign's [site] table laid over it."""

import json
import math
import re
from pathlib import Path

from pydantic import ValidationError

from orchestrator.errors import InputError
from orchestrator.settings.base import Origin
from orchestrator.settings.clock import clock
from orchestrator.settings.messages import explain
from orchestrator.settings.site import Limit, Site, shipped_sites
from orchestrator.settings.toml_file import read_toml

_ADDED_TO = ("setup", "sbatch_options", "srun_options")


def resolve_site(site: Site) -> Site:
    """The settings in force. Lists of lines and options follow the profile's; any other key replaces it."""
    name = site.name or "generic"
    profile = _read_profile(shipped_sites().get(name, Path(name)))
    given = {key: value for key, value in site if value is not None}
    given |= {key: getattr(profile, key) + getattr(site, key) for key in _ADDED_TO}
    given["environment"] = profile.environment | site.environment
    # Correcting a queue's time does not lift its other rules.
    given["limits"] = profile.limits | {
        queue: profile.limits.get(queue, limit).model_copy(update=limit.model_dump(exclude_none=True))
        for queue, limit in site.limits.items()
    }
    return profile.model_copy(update={**given, "name": name})


def site_overrides(flags: dict[str, str | int]) -> list[str]:
    """The flags of `fewsim submit`, by their keys in [site], as overrides. A path is from the working directory."""
    try:
        site = Site.model_validate(flags, context=Origin(Path.cwd()))
    except ValidationError as error:
        problem = explain(error, Site, flags)[0][1]
        raise InputError(f"--{re.sub('^name', 'site', problem)}") from None
    return [f"site.{key}={json.dumps(getattr(site, key), ensure_ascii=False)}" for key in flags]


def limit_of(site: Site) -> tuple[str | None, Limit]:
    """The QOS or partition whose rules the site's jobs are under, and those rules."""
    queue = site.qos if site.qos in site.limits else site.partition
    return queue, site.limits.get(queue or "", Limit())


def no_successor(site: Site) -> str:
    return f"A job in {limit_of(site)[0]} may not queue another (site.limits)."


def remarks_on(site: Site) -> list[str]:
    """What to tell someone who submits here."""
    remarks = [site.retired] if site.retired else []
    if site.limits and site.qos and limit_of(site)[0] not in site.limits:
        remarks += [f"The limits of QOS {site.qos} are not known, so they are not checked. Give them in site.limits."]
    return remarks


def warning_for(site: Site, limit: float, grace: float = 0) -> int:
    """How many seconds before the end of an allocation, `limit` seconds long, the coordinator pauses."""
    if site.warning and site.warning <= grace:
        raise InputError(
            f"site.warning ({site.warning} s) must be longer than simulator.grace ({grace:g} s), or the time limit "
            "would cut the grace short. Raise it, or leave it out."
        )
    warning = site.warning or min(300, int(limit) // 4) + math.ceil(grace)
    if grace and not site.warning and warning >= min(limit, 65536):  # the most that sbatch --signal takes
        raise InputError(f"simulator.grace ({grace:g} s) leaves no time to work in {clock(limit)}. Lower it.")
    return warning


def _read_profile(path: Path) -> Site:
    keys = read_toml(path)
    if set(keys) == {"site"} and isinstance(keys["site"], dict):  # cut from a campaign file, heading and all
        keys = keys["site"]
    try:
        profile = Site.model_validate(keys, context=Origin(path.parent))
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {problem}" for _, problem in explain(error, Site, keys))) from None
    if profile.name:
        raise InputError(f"{path}: name: a profile cannot build on another. Copy that one's keys, or use [site].")
    for key in profile.model_fields_set & {"approve", "max_node_hours"}:
        raise InputError(f"{path}: {key}: this is a campaign's own, and not a site's. Move it to its [site] table.")
    return profile
