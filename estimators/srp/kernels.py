"""The compiled sums over which slot each event was in. Only this module imports numba.

Kernels are serial and release the GIL, and callers spread them over threads. They share one file because
numba's cache does not notice a change to a function in another.

Within a system of r events, part 0 is any original and part j + 1 the one installed at event j. Step i is
event i, and step r is the end of observation. `life` is (distribution code, theta[0], 1/sigma, centre).
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints

CODES = {"weibull": 0, "lognormal": 1, "loglogistic": 2}
BATCHES = 10
MEMO = 1 << 15
"""How many lives a chain remembers: all of them, in a system of up to 250 events."""
Life = tuple[int, float, float, float]
Histories = tuple[Ints, Floats, Bools, Ints, Floats, Ints]
"""As `Systems.arrays`: first, age, failed, position, end, slots."""


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, as in many containers: compile in each process instead.
        return numba.njit(**options)(function)


@_compiled
def standard(life: Life, age: float) -> tuple[float, float, float, float, float]:
    """At an age above zero: z − theta[0], log survival, the hazard of Z, and its log's two slopes in z."""
    code, level, shape, centre = life
    reach = shape * (math.log(age) - centre)
    z = level + reach
    if code == 0:
        hazard = math.exp(z if z < 200.0 else 200.0)  # Impossible either way, and products stay finite.
        return reach, -hazard, hazard, 1.0, 0.0
    if code == 2:
        small = math.exp(-abs(z))
        cdf = 1 / (1 + small) if z > 0 else small / (1 + small)
        return reach, -math.log1p(small) - (z if z > 0 else 0.0), cdf, 1 - cdf, -cdf * (1 - cdf)
    log_pdf = -0.5 * z * z - 0.9189385332046727
    if z < 30:
        tail = 0.5 * math.erfc(abs(z) * 0.7071067811865476)
        log_sf = math.log(tail) if z > 0 else math.log1p(-tail)
        hazard = math.exp(log_pdf - log_sf)
    else:
        hazard = z + 1 / (z + 2 / (z + 3 / (z + 4 / z)))
        log_sf = log_pdf - math.log(hazard)
    return reach, log_sf, hazard, hazard - z, hazard * (hazard - z) - 1


@_compiled
def exact_sums(
    life: Life,
    histories: Histories,
    graph: tuple[Ints, Ints, np.ndarray, np.ndarray],
    systems: Ints,
    first_layer: Ints,
    scratch: Floats,
    parts: Floats,
    total: Floats,
    running: Floats,
) -> None:
    """Add the systems' log-likelihood, two slopes and three curvatures to `total`.

    This is a forward filter over `graph` (see `states`), in which each state carries its weight and that
    weight's five derivatives. `running` gets the chance that each event's part is still in place at the end.
    `scratch` is (2, widest layer, 7) and `parts` is (most events + 1, 18).
    """
    first, age, failed, _, end, slots = histories
    layer_start, state_start, part, target = graph
    shape = life[2]
    for place in range(len(systems)):
        system = systems[place]
        base, count = first[system], first[system + 1] - first[system]
        width, log_scale = slots[system], 0.0
        for k in range(6):
            scratch[0, 0, k] = 1.0 if k == 0 else 0.0
        for i in range(count + 1):
            now = age[base + i] if i < count else end[system]
            failure = i < count and failed[base + i]

            # For each part: 0-5 its log survival so far, 6-11 the change since the last step, 12-17 its hazard.
            for j in range(i + 1):
                gap = now - age[base + j - 1] if j else now
                reach, log_sf, hazard, rise, bend = (
                    standard(life, gap) if gap > 0 else (0.0, 0.0, 0.0, 0.0, 0.0)
                )
                curve = -hazard * rise
                terms = (
                    log_sf,
                    -hazard,
                    -hazard * reach,
                    curve,
                    curve * reach,
                    (curve * reach - hazard) * reach,
                )
                for k in range(6):
                    parts[j, 6 + k] = terms[k] - (parts[j, k] if j < i else 0.0)
                    parts[j, k] = terms[k]
                    parts[j, 12 + k] = 1.0 if k == 0 and not failure else 0.0
                if failure and gap > 0:
                    rate, tilt = hazard * shape / gap, rise * reach + 1
                    parts[j, 12], parts[j, 13], parts[j, 14] = rate, rate * rise, rate * tilt
                    parts[j, 15] = rate * (rise * rise + bend)
                    parts[j, 16] = rate * (rise * tilt + bend * reach)
                    parts[j, 17] = rate * (tilt * tilt + (bend * reach + rise) * reach)

            layer = first_layer[place] + i
            low, size = layer_start[layer], layer_start[layer + 1] - layer_start[layer]
            here, there = scratch[i % 2], scratch[1 - i % 2]
            size_next = layer_start[layer + 2] - layer_start[layer + 1] if i < count else 1
            for state in range(size_next):
                for k in range(6):
                    there[state, k] = 0.0

            # Unsigned indices spare each access a test for counting from the end.
            highest = -math.inf
            for state in range(size):
                head, tail = state_start[low + state], state_start[low + state + 1]
                decay = (width - (tail - head - 1)) * parts[0, 6]
                for edge in range(head + 1, tail):
                    decay += parts[part[np.uint64(edge)], 6]
                here[state, 6] = decay
                if decay > highest and here[state, 0] > 0:
                    highest = decay

            for state in range(size):
                w = here[state, 0]
                if not w > 0:
                    continue
                head, tail = state_start[low + state], state_start[low + state + 1]
                times = float(width - (tail - head - 1))  # The first edge stands for every original left.
                a, b = times * parts[0, 7], times * parts[0, 8]
                aa, ab, bb = times * parts[0, 9], times * parts[0, 10], times * parts[0, 11]
                for edge in range(head + 1, tail):
                    held = part[np.uint64(edge)]
                    a += parts[held, 7]
                    b += parts[held, 8]
                    aa += parts[held, 9]
                    ab += parts[held, 10]
                    bb += parts[held, 11]
                factor = math.exp(here[state, 6] - highest)
                wa, wb = here[state, 1], here[state, 2]
                waa = factor * (here[state, 3] + 2 * wa * a + w * (a * a + aa))
                wab = factor * (here[state, 4] + wa * b + wb * a + w * (a * b + ab))
                wbb = factor * (here[state, 5] + 2 * wb * b + w * (b * b + bb))
                w, wa, wb = factor * w, factor * (wa + w * a), factor * (wb + w * b)
                if i == count:
                    here[state, 0] = w
                    sums = (w, wa, wb, waa, wab, wbb)
                    for k in range(6):
                        there[0, k] += sums[k]
                    continue
                for edge in range(head, tail):
                    to, held = target[np.uint64(edge)], part[np.uint64(edge)]
                    if to >= 0:
                        f, fa, fb = parts[held, 12], parts[held, 13], parts[held, 14]
                        faa, fab, fbb = parts[held, 15], parts[held, 16], parts[held, 17]
                        there[to, 0] += times * w * f
                        there[to, 1] += times * (wa * f + w * fa)
                        there[to, 2] += times * (wb * f + w * fb)
                        there[to, 3] += times * (waa * f + 2 * wa * fa + w * faa)
                        there[to, 4] += times * (wab * f + wa * fb + wb * fa + w * fab)
                        there[to, 5] += times * (wbb * f + 2 * wb * fb + w * fbb)
                    times = 1.0

            mass = 0.0
            for state in range(size_next):
                mass += there[state, 0]
            log_scale += highest + math.log(mass)
            inverse = 1 / mass
            for state in range(size_next):
                for k in range(6):
                    there[state, k] *= inverse
            if i == count:
                a, b = there[0, 1], there[0, 2]
                sums = (log_scale, a, b, -a * a, -a * b, -b * b)
                for k in range(6):
                    total[k] += sums[k] + (there[0, k] if k > 2 else 0.0)
                for j in range(count if len(running) else 0):
                    running[base + j] = 0.0
                for state in range(size if len(running) else 0):
                    for edge in range(state_start[low + state] + 1, state_start[low + state + 1]):
                        running[base + part[edge] - 1] += here[state, 0] * inverse


@_compiled
def _life_term(life: Life, gap: float, failure: bool) -> tuple[float, float, float, float]:
    """One life's log density (less a constant) or log survival, its two slopes in z, and z − theta[0]."""
    if gap <= 0:
        return (-math.inf if failure else 0.0), 0.0, 0.0, 0.0
    reach, log_sf, hazard, rise, bend = standard(life, gap)
    if not failure:
        return log_sf, -hazard, -hazard * rise, reach
    log_hazard = reach + life[1] if life[0] == 0 else math.log(hazard + 1e-300)
    return log_sf + log_hazard - reach / life[2], rise - hazard, bend - hazard * rise, reach


@_compiled
def sampled_sums(
    life: Life,
    histories: Histories,
    systems: Ints,
    seeds: Ints,
    burn_in: int,
    batch: int,
    slot_of: Ints,
    terms: Floats,
    links: Ints,
    memo: Floats,
    total: Floats,
    running: Floats,
) -> None:
    """Run a Metropolis chain over each system's assignments, from `slot_of`, and leave its last state there.

    A sweep goes through the events in order, and offers to exchange the future of the event's slot with that
    of another: all of it, or a stretch that holds no event of known position. Adds to `total` the mean score
    (2), the mean curvature (3), the score's covariance (3) and the covariance of the mean score (3).
    With n at least events + slots + 4, `terms` is (n, 4) and `links` is (3, n). `memo` is (MEMO, 5).
    """
    first, age, failed, position, end, slots = histories
    for place in range(len(systems)):
        system = systems[place]
        base, count, width = first[system], first[system + 1] - first[system], slots[system]
        np.random.seed(seeds[place])  # noqa: NPY002  # numba keeps this generator apart for each thread.

        # A node is the part installed at an event, or count + slot for that slot's original. For each,
        # `following` is the step that ends its life, and `terms` that life's share of the likelihood.
        # Four spare nodes hold the lives on offer, and `owner` the real nodes that they would replace.
        following, current, owner = links[0], links[1], links[2]
        spare = count + width
        last_known, failures = -1, 0
        for slot in range(width):
            following[count + slot] = count
        for i in range(count - 1, -1, -1):
            slot = slot_of[base + i]
            following[i], following[count + slot] = following[count + slot], i
            running[base + i] = 0.0
            failures += failed[base + i]
            if last_known < 0 and position[base + i]:
                last_known = i
        for cell in range(min((count + 1) * (count + 2) // 2, MEMO)):
            memo[cell, 4] = -1.0
        for node in range(spare):
            step = following[node]
            gap = (age[base + step] if step < count else end[system]) - (
                age[base + node] if node < count else 0.0
            )
            term = _life_term(life, gap, step < count and failed[base + step])
            terms[node, 0], terms[node, 1], terms[node, 2], terms[node, 3] = term

        kept = batch * BATCHES
        sum_a = sum_b = sum_aa = sum_ab = sum_bb = run_a = run_b = run_aa = run_ab = run_bb = 0.0
        for sweep in range(-burn_in, kept):
            for slot in range(width):
                current[slot] = count + slot
                owner[following[count + slot]] = slot
            for i in range(count):
                slot = owner[i]
                draw = np.random.random() * width  # noqa: NPY002
                other = int(draw)
                mine, theirs = current[slot], current[other]
                whole = i > last_known and sweep % 4 != 0
                alike = whole and mine >= count and theirs >= count
                if other != slot and not position[base + i] and not alike:
                    # The stretch ends at my_last and their_last, and is followed by x and y.
                    my_last, their_last, x, y = mine, theirs, i, following[theirs]
                    while not whole:
                        step = x if x < y else y
                        if step == count or position[base + step]:
                            break
                        if step == x:
                            my_last, x = x, following[x]
                        else:
                            their_last, y = y, following[y]
                        if sweep % 2 == 0 and np.random.random() < 0.6:  # noqa: NPY002
                            break
                    changed = 2 if whole else 3 if their_last == theirs else 4
                    owner[spare], following[spare] = theirs, i
                    owner[spare + 1], following[spare + 1] = mine, x if changed == 3 else following[theirs]
                    owner[spare + 2], following[spare + 2] = my_last, y
                    owner[spare + 3], following[spare + 3] = their_last, x
                    gain = 0.0
                    for offer in range(spare, spare + changed):
                        node, step = owner[offer], following[offer]
                        pair = step * (step + 1) // 2 + (node + 1 if node < count else 0)
                        cell = pair & (MEMO - 1)
                        if memo[cell, 4] != pair:
                            gap = age[base + step] if step < count else end[system]
                            gap -= age[base + node] if node < count else 0.0
                            term = _life_term(life, gap, step < count and failed[base + step])
                            memo[cell, 0], memo[cell, 1], memo[cell, 2], memo[cell, 3] = term
                            memo[cell, 4] = pair
                        for k in range(4):
                            terms[offer, k] = memo[cell, k]
                        gain += memo[cell, 0] - terms[node, 0]
                    chance = draw - other  # The two bounds on exp(gain) settle most offers without it.
                    if chance <= 1 + gain or (chance * (1 - gain) < 1 and chance < math.exp(gain)):
                        for offer in range(spare, spare + changed):
                            following[owner[offer]] = following[offer]
                            for k in range(4):
                                terms[owner[offer], k] = terms[offer, k]
                        owner[following[mine]], owner[i] = slot, other
                        slot = other
                current[slot], owner[following[i]] = i, slot
            if sweep < 0:
                continue

            for slot in range(width):
                if current[slot] < count:
                    running[base + current[slot]] += 1 / kept
            a = b = aa = ab = bb = 0.0
            for node in range(spare):
                rise, bend, reach = terms[node, 1], terms[node, 2], terms[node, 3]
                a += rise
                b += rise * reach
                aa += bend
                ab += bend * reach
                bb += (bend * reach + rise) * reach
            total[2] += aa / kept
            total[3] += ab / kept
            total[4] += bb / kept
            sum_a, sum_b, run_a, run_b = sum_a + a, sum_b + b, run_a + a / batch, run_b + b / batch
            sum_aa, sum_ab, sum_bb = sum_aa + a * a, sum_ab + a * b, sum_bb + b * b
            if (sweep + 1) % batch == 0:
                run_aa, run_ab, run_bb = (
                    run_aa + run_a * run_a,
                    run_ab + run_a * run_b,
                    run_bb + run_b * run_b,
                )
                run_a = run_b = 0.0

        a, b = sum_a / kept, sum_b / kept
        total[0] += a
        total[1] += b + failures
        squares, each, batched = (a * a, a * b, b * b), (sum_aa, sum_ab, sum_bb), (run_aa, run_ab, run_bb)
        for k in range(3):
            total[5 + k] += each[k] / kept - squares[k]
            total[8 + k] += (batched[k] / BATCHES - squares[k]) / (BATCHES - 1)
        for i in range(count):
            slot_of[base + i] = owner[i]


@_compiled
def oldest_first(histories: Histories, systems: Ints, slot_of: Ints, installed: Floats) -> None:
    """A possible assignment: each event of unknown position ends the oldest part."""
    first, age, _, position, _, slots = histories
    for system in systems:
        for slot in range(slots[system]):
            installed[slot] = 0.0
        for event in range(first[system], first[system + 1]):
            oldest = position[event] - 1
            if oldest < 0:
                oldest = 0
                for slot in range(slots[system]):
                    if installed[slot] < installed[oldest]:
                        oldest = slot
            slot_of[event], installed[oldest] = oldest, age[event]
