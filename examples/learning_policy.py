"""Train a battery's policy on some days, and judge it on the others by its regret."""

import numpy as np
from scipy.optimize import minimize

from derbid.simulations import MarketEnv, compare, load_case

case = load_case("battery")
dates = [day.date for day in case.days]
env = MarketEnv(case, days=dates[1:4])


def policy(observation, gain, band):
    """Sell where yesterday's price was above its mean and buy where it was below, at any price."""
    prices = observation["prices_yesterday"][0]
    spread = prices - prices.mean()
    sale = gain * np.sign(spread) * (abs(spread) - band).clip(0)
    return np.array([sale, -np.sign(sale)])


def loss(parameters):
    (observation, _), total, ended = env.reset(seed=0), 0.0, False
    while not ended:
        observation, reward, ended, _, _ = env.step(policy(observation, *parameters))
        total += reward
    return -total


best = minimize(loss, [1.0, 0.1], method="COBYLA", options={"maxiter": 30, "rhobeg": 0.2}).x
trained = env.strategy(lambda observation: policy(observation, *best))
rivals = {"trained": trained, "price-taker+yesterday": "price-taker+yesterday"}
table = compare(case, rivals, days=dates[4:], regret=True, workers=1)
print(table.groupby("strategy")[["profit", "regret", "regret_bound"]].sum().round())
