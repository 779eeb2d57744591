"""Knocks in a stretch of a recording, and the path through them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..estimators.knocks import Knock
from .evidence import signal_odds, soft_sights
from .nodes import Motion, Nodes
from .passes import filter_from, predict_each, smooth
from .sequential import JumpPrior, find_jumps

_NEGLIGIBLE_ODDS = 1e-4


class Stretch(NamedTuple):
    """Nodes with their filtered and smoothed beliefs. A knocked node jumps at its very time."""

    nodes: Nodes
    smoothed: Floats
    knocks: list[Knock]


def smooth_stretch(nodes: Nodes, motion: Motion, prior: JumpPrior | None) -> Stretch:
    steps, filtered = motion.steps_between(nodes), np.ascontiguousarray(nodes["belief"])
    if prior is None:
        return Stretch(nodes, smooth(steps, filtered), [])
    noticed = np.flatnonzero(nodes["knocked"][1:])
    path = smooth(prior.added_to(steps, noticed), filtered)
    sights = soft_sights(nodes[1:], path[1:])
    jumps = find_jumps(filtered[0], steps, sights, np.diff(nodes["t"]) * 1e-9, prior)
    if not jumps and not len(noticed):
        return Stretch(nodes, path, [])

    # The bank's moments lag behind each jump, so the events are filtered again.
    found = np.array([jump.step for jump in jumps], np.int64)
    nodes, sights = _with_jump_nodes(nodes, found), np.insert(sights, found, 0.0, axis=0)
    found += np.arange(len(found))
    steps = prior.added_to(motion.steps_between(nodes), found)
    path = smooth(steps, filter_from(filtered[0], steps, sights))
    nodes["belief"] = filtered = filter_from(filtered[0], steps, soft_sights(nodes[1:], path[1:]))
    path = smooth(steps, filtered)

    sizes = np.zeros((len(found), 2))
    moved = path[found + 1] - predict_each(steps[found], path[found])
    sizes[:, : motion.axes] = moved[:, -1, : motion.axes]
    times = nodes["t"][found + 1].tolist()
    knocks = [Knock(t, dx, dy) for t, (dx, dy) in zip(times, sizes.tolist(), strict=True)]
    return Stretch(nodes, path, knocks)


def _with_jump_nodes(nodes: Nodes, steps: NDArray[np.int64]) -> Nodes:
    """Put a knocked node, with no event, in the middle of each of `steps`."""
    added = nodes[steps + 1]
    added["t"] -= (added["t"] - nodes["t"][steps]) // 2
    added["signal_to_noise"], added["knocked"] = 0.0, True
    nodes = nodes.copy()
    nodes["knocked"] = False
    return np.insert(nodes, steps + 1, added)


def backdate(nodes: Nodes, times: NDArray[np.int64], places: Floats) -> Nodes:
    """Move the knock that the last of `nodes` adopted back to where the raw events put it.

    The gate kept the new place's first photons from the bank. They replace the nodes that followed
    the old place for too long. The first node stays, whatever happens.
    """
    before, adopted = nodes[:-1], nodes[-1:]
    between = (times > before["t"][0]) & (times < adopted["t"][0])
    events = np.repeat(adopted, np.count_nonzero(between) + 1)
    events["t"][:-1], events["place"][:-1] = times[between], places[between]
    # The belief before each event, which has not been drawn towards it.
    old = before["belief"][np.maximum(np.searchsorted(before["t"], events["t"]) - 1, 0)]
    new_odds, old_odds = signal_odds(events, events["belief"])[0], signal_odds(events, old)[0]
    gains = np.cumsum((np.log1p(new_odds) - np.log1p(old_odds))[::-1])[::-1]
    first = int(np.argmax(gains))
    is_kept = new_odds > _NEGLIGIBLE_ODDS
    is_kept[-1] = True
    after = events[first:][is_kept[first:]]
    after["knocked"][1:] = False
    stay = max(int(np.searchsorted(before["t"], events["t"][first])), 1)
    return np.concatenate([before[:stay], after])
