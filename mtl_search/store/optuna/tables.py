"""Writes trials into Optuna's tables. This is the only code that knows their layout.

Optuna's own calls commit every value on its own, at 8 to 20 ms each, and cannot change a finished trial. Here
a batch of trials is one transaction, and writing a trial again puts right whatever the dashboard did to it.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from optuna.distributions import BaseDistribution, distribution_to_json
from sqlalchemy import Connection, Engine, MetaData, Table, delete, func, insert, select, update
from sqlalchemy.exc import InvalidRequestError

from mtl_search.store.optuna.params import as_param
from mtl_search.store.optuna.views import StudyView, TrialView

_SEARCH_ID = "mtl_search:search"
_RUN_KEY = "mtl_search:run"
_OPTIONAL_ATTRIBUTES = ("traceback", "test_delta_m", "best_epoch", "over_limits")
_BATCH = 200

Row = dict[str, Any]


class OptunaTables:
    def __init__(self, engine: Engine, search_id: str) -> None:
        metadata = MetaData()
        metadata.reflect(engine)
        self._tables = metadata.tables
        self._search_id = json.dumps(search_id)

    def foreign_studies(self, database: Connection, prefix: str) -> list[str]:
        """The studies under `prefix` that another search wrote."""
        studies, attributes = self._tables["studies"], self._tables["study_system_attributes"]
        query = (
            select(studies.c.study_name)
            .join(attributes)
            .where(attributes.c.key == _SEARCH_ID, attributes.c.value_json != self._search_id)
        )
        return [name for name in database.scalars(query) if name.startswith(prefix)]

    def study_id(self, database: Connection, study: StudyView) -> int:
        """Find the study, or make it."""
        studies = self._tables["studies"]
        query = select(studies.c.study_id).where(studies.c.study_name == study.name)
        found: int | None = database.scalar(query)
        if found is not None:
            # Searches of one name that start together have both found the name free.
            if study.name in self.foreign_studies(database, study.name):
                raise InvalidRequestError(f"the study {study.name} there belongs to another search")
            # An edit of the goal or the baseline renames the objective.
            table = self._tables["study_system_attributes"]
            names = update(table).where(table.c.study_id == found, table.c.key == "study:metric_names")
            database.execute(names, {"value_json": json.dumps([study.objective])})
            return found
        made = _insert(database, studies, {"study_name": study.name})
        direction = {"study_id": made, "direction": "MINIMIZE", "objective": 0}
        database.execute(insert(self._tables["study_directions"]), direction)
        attributes = {
            _SEARCH_ID: self._search_id,
            "study:metric_names": json.dumps([study.objective]),
            "dashboard:note_ver": "1",
            "dashboard:note_str:0": json.dumps(study.note),
        }
        rows = [{"study_id": made, "key": key, "value_json": value} for key, value in attributes.items()]
        database.execute(insert(self._tables["study_system_attributes"]), rows)
        return made

    def trial_ids(self, database: Connection, study_id: int) -> dict[str, int]:
        trials, attributes = self._tables["trials"], self._tables["trial_system_attributes"]
        query = (
            select(attributes.c.value_json, trials.c.trial_id)
            .join_from(trials, attributes)
            .where(trials.c.study_id == study_id, attributes.c.key == _RUN_KEY)
        )
        return {key.strip('"'): trial_id for key, trial_id in database.execute(query)}

    def write(
        self,
        database: Connection,
        study_id: int,
        trials: Sequence[TrialView],
        known: Mapping[str, int],
        distributions: Mapping[str, BaseDistribution],
    ) -> None:
        """Add the trials that are not `known`, and overwrite those that are."""
        table = self._tables["trials"]
        number = database.scalar(select(func.count()).where(table.c.study_id == study_id)) or 0
        for start in range(0, len(trials), _BATCH):
            batch = trials[start : start + _BATCH]
            self._clear(database, [trial for trial in batch if trial.key in known], known)
            rows: dict[str, list[Row]] = defaultdict(list)
            for trial in batch:
                trial_id = known.get(trial.key)
                if trial_id is None:
                    row = {"study_id": study_id, "number": number, **_trial_row(trial)}
                    trial_id = _insert(database, table, row)
                    number += 1
                    key = {"trial_id": trial_id, "key": _RUN_KEY, "value_json": json.dumps(trial.key)}
                    rows["trial_system_attributes"].append(key)
                else:
                    database.execute(update(table).where(table.c.trial_id == trial_id), _trial_row(trial))
                for name, row in _detail_rows(trial, distributions):
                    rows[name].append({"trial_id": trial_id, **row})
            for name, each in rows.items():
                database.execute(insert(self._tables[name]), each)

    def _clear(self, database: Connection, trials: Sequence[TrialView], known: Mapping[str, int]) -> None:
        if not trials:
            return
        ids = [known[trial.key] for trial in trials]
        for name in ("trial_params", "trial_values", "trial_intermediate_values"):
            database.execute(delete(self._tables[name]).where(self._tables[name].c.trial_id.in_(ids)))
        # Attributes that the user added stay.
        attributes = self._tables["trial_user_attributes"]
        own = {name for trial in trials for name in trial.attributes}.union(_OPTIONAL_ATTRIBUTES)
        database.execute(delete(attributes).where(attributes.c.trial_id.in_(ids), attributes.c.key.in_(own)))


def _insert(database: Connection, table: Table, row: Row) -> int:
    """Returns the row's id. SQLite has RETURNING only from 3.35."""
    key = database.execute(insert(table), row).inserted_primary_key
    assert key is not None
    return int(key[0])


def _trial_row(trial: TrialView) -> Row:
    def utc(seconds: float) -> datetime:
        return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None)

    ended = None if trial.state == "RUNNING" else utc(trial.ended)
    return {"state": trial.state, "datetime_start": utc(trial.started), "datetime_complete": ended}


def _detail_rows(
    trial: TrialView, distributions: Mapping[str, BaseDistribution]
) -> Iterator[tuple[str, Row]]:
    for name, value in trial.params.items():
        internal = distributions[name].to_internal_repr(as_param(value))
        described = distribution_to_json(distributions[name])
        yield "trial_params", {"param_name": name, "param_value": internal, "distribution_json": described}
    for name, value in trial.attributes.items():
        yield "trial_user_attributes", {"key": name, "value_json": json.dumps(value)}
    if trial.value is not None:
        yield "trial_values", {"objective": 0, "value": trial.value, "value_type": "FINITE"}
    for step, value in enumerate(trial.curve):
        number, kind = (float(value), "FINITE") if math.isfinite(value) else (None, "NAN")
        row = {"step": step, "intermediate_value": number, "intermediate_value_type": kind}
        yield "trial_intermediate_values", row
