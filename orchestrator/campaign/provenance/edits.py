"""Edits to the simulator's files while a campaign runs."""

import contextlib
from dataclasses import replace

from orchestrator.campaign.course import compatibility, resuming
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.provenance.fingerprint import campaign_digests, touched
from orchestrator.campaign.running.control import Pause
from orchestrator.campaign.running.ledger import Ledger
from orchestrator.notices import Cause


class InputWatch:
    """Each launch reads the simulator's files anew, so an edit under way counts as one made before a resume."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._touched: object = None  # how the files stood when their digests were last found to hold
        with contextlib.suppress(OSError):
            self._touched = touched(ledger.state.setup.digests)
        self._revived: set[int] = set()

    def check(self) -> Pause | None:
        """Record edits to code and the fresh starts that they earn, or give the pause that an edited input needs."""
        state, record = self._ledger.state, self._ledger.record
        old = state.setup
        if (now := touched(old.digests)) != self._touched:
            new = replace(old, digests=old.digests | campaign_digests(state.campaign))
            for file in compatibility.edits(old, new):
                if file.edit == "input":
                    return Pause(Cause.EDITED, f"{file} while the campaign was running. Undo that.")
            if changed := compatibility.change(state, new, self._ledger.directory):
                record(changed)
            self._touched = now
        # Once each, or a simulator that rewrites its own code and then fails would be run for ever.
        for number in sorted(set(resuming.revivals_owed(state)) - self._revived):
            record(e.Revived(id=number))
            self._revived.add(number)
        return None
