"""A feedback law as a table of x*, u* and K along time, in CSV or MAT, for flight software."""

from typing import NamedTuple

import numpy as np

from frpm.files.matlab import cell_array, mat_bytes
from frpm.files.tabulation import Sampling, tabulate
from frpm.guidance.law import FeedbackData
from frpm.model.fields import Layout, component_names
from frpm.model.units import labelled
from frpm.textio.sheets import Column, csv_bytes


class _GainTable(NamedTuple):
    """A row for each time. A variable and its gains are NaN in a phase that lacks it."""

    time: np.ndarray
    phase: np.ndarray  # the number of each row's phase
    state_units: dict[str, str]  # by the name of each component
    control_units: dict[str, str]
    state: np.ndarray
    control: np.ndarray
    gain: np.ndarray  # (times, controls, states)


def _gain_table(law: FeedbackData, sampling: Sampling) -> _GainTable:
    table, laws = tabulate(law.nominal, sampling), list(law.phase_laws.values())
    units, columns = [], []
    for kind in ("state", "control"):
        group = table.quantities[kind]
        layout = Layout({name: values.shape[1:] for name, values in group.items()}, kind)
        each = (
            law.nominal.unit[n]
            for n, part in layout.slices.items()
            for _ in range(part.start, part.stop)
        )
        units.append(dict(zip(component_names(layout), each)))
        columns.append(np.column_stack(list(group.values())))
    states, controls = map(list, units)
    gain = np.full((len(table.time), len(controls), len(states)), np.nan)
    for number, own in enumerate(laws):
        rows = np.flatnonzero(table.phase == number)
        down = [controls.index(name) for name in component_names(own.controls)]
        across = [states.index(name) for name in component_names(own.states)]
        gain[np.ix_(rows, np.array(down, dtype=int), across)] = own.gains_at(table.time[rows])
    return _GainTable(table.time, table.phase, units[0], units[1], columns[0], columns[1], gain)


def gains_csv(law: FeedbackData, sampling: Sampling) -> bytes:
    table, taken = _gain_table(law, sampling), law.nominal.unit
    columns: list[Column] = [
        (labelled("t" if "time" in taken else "time", law.nominal.record.time_unit), table.time)
    ]
    if len(law.phase_laws) > 1:
        names = np.array(list(law.phase_laws), dtype=object)[table.phase]
        columns.append(("phase name" if "phase" in taken else "phase", names))
    for units, values in ((table.state_units, table.state), (table.control_units, table.control)):
        columns += [(labelled(*pair), column) for pair, column in zip(units.items(), values.T)]
    for i, (control, per) in enumerate(table.control_units.items()):
        for j, (state, unit) in enumerate(table.state_units.items()):
            quotient = f"{per or 1} per {unit}" if unit else per
            columns.append((labelled(f"K[{control}][{state}]", quotient), table.gain[:, i, j]))
    return csv_bytes([columns])


def gains_mat(law: FeedbackData, sampling: Sampling) -> bytes:
    table = _gain_table(law, sampling)
    return mat_bytes(
        {
            "time": table.time,
            "phase": table.phase + 1.0,
            "state": table.state,
            "control": table.control,
            "gain": table.gain,
            "phase_names": cell_array(list(law.phase_laws)),
            "state_names": cell_array(list(table.state_units)),
            "control_names": cell_array(list(table.control_units)),
            "state_units": cell_array(list(table.state_units.values())),
            "control_units": cell_array(list(table.control_units.values())),
            "time_unit": law.nominal.record.time_unit,
            "message": law.message,
        }
    )
