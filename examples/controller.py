"""Heat a room for eight hours, so that each hour is too cold with a probability of at most 5%.

Only the mean and the covariance of the weather are known. Heating that reacts to the weather so far needs a smaller
margin than a schedule that is fixed in advance.
"""

import cvxpy as cp
import numpy as np

import dro

HOURS, TAIL = 8, 0.05
START, COMFORT, OUTSIDE = 21.0, 20.0, 5.0  # degrees
KEPT = 0.85  # the share of the room's lead over the outside that is left after an hour
POWER = 6.0  # the most degrees that the heater adds in an hour
# The degrees that the weather adds in each hour have mean 0, and persist.
COV = 0.2**2 * 0.6 ** np.abs(np.subtract.outer(np.arange(HOURS), np.arange(HOURS)))


def temperatures(heat, weather):
    """At the end of each hour, for expressions or for numbers."""
    room = START
    for hour in range(HOURS):
        room = OUTSIDE + KEPT * (room - OUTSIDE) + heat[hour] + weather[hour]
        yield room


def design(reacts):
    """Each hour's heating, as an affine function of the earlier hours' weather if it reacts."""
    weather = dro.RandomVariable(dro.MeanCovariance(np.zeros(HOURS), COV))
    heat = [dro.Adaptive(on=weather[: hour if reacts else 0], rule="affine") for hour in range(HOURS)]
    wishes = [room >= COMFORT for room in temperatures(heat, weather)]
    wishes += [used >= 0 for used in heat] + [used <= POWER for used in heat]
    constraints = [dro.chance_constraint(wish, TAIL) for wish in wishes]
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(sum(heat))), constraints)
    problem.solve()
    return heat, problem.result


def main():
    days = np.random.default_rng(0).multivariate_normal(np.zeros(HOURS), COV, 1000)
    for name, reacts in (("A fixed schedule", False), ("Feedback", True)):
        heat, result = design(reacts)
        rooms = np.array(list(temperatures([used.decide(days) for used in heat], days.T)))
        print(
            f"{name} heats by {result.value:.2f} degrees in all ({result.status}). In normal weather the room "
            f"averages {rooms.mean():.2f}, and is too cold in {np.mean(rooms < COMFORT):.1%} of hours."
        )


if __name__ == "__main__":
    main()
