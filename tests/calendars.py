"""Events around the changes of clocks in awkward zones, and what pandas makes of them."""

import numpy as np
import pandas as pd

#: A year in which the zone lost a midnight, had one twice, lost a day, or moved by half an hour.
ZONES = {
    "America/Sao_Paulo": 2018,
    "America/Havana": 2024,
    "Pacific/Apia": 2011,
    "Australia/Lord_Howe": 2025,
    "Asia/Kathmandu": 2025,
}
PERIODS = {"day": "D", "week": "W-SUN", "month": "M", "quarter": "Q"}


def events(zone):
    """Every quarter of an hour near a change of clocks or a month's end, and some at random. In UTC."""
    year, random = ZONES[zone], np.random.default_rng(ZONES[zone])
    times = pd.date_range(f"{year}-01-01", f"{year + 1}-01-03", freq="15min", tz="UTC")
    walls = times.tz_convert(zone).tz_localize(None)
    jumps = pd.Series(np.diff(walls) != np.timedelta64(15, "m")).rolling(200, center=True).max() > 0
    turns = pd.Series(np.diff(walls.month) != 0).rolling(8, center=True).max() > 0
    times = times[1:][jumps | turns | (random.random(len(jumps)) < 0.002)]
    users = [f"u{number}" for number in random.integers(0, 30, len(times))]
    return pd.DataFrame({"time": times, "user": users}).sample(frac=1, random_state=0).reset_index(drop=True)


def expected(frame, zone, span):
    """Each span's first day, with its distinct count and total."""
    periods = frame["time"].dt.tz_convert(zone).dt.tz_localize(None).dt.to_period(PERIODS[span])
    return {
        str(period.start_time.date()): (users.nunique(), len(users))
        for period, users in frame["user"].groupby(periods)
    }
