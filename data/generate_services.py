"""This script writes two invented logs: that of an application, and that of a proxied server.

python data/generate_services.py
"""

import random
from datetime import datetime, timedelta
from pathlib import Path

FOLDER = Path(__file__).parent
START = datetime(2026, 3, 8)
MESSAGES = [
    (40, "INFO", "orders", "Order {number} accepted in {small} ms"),
    (25, "INFO", "sessions", "Session {token} opened from 10.0.3.{small}"),
    (8, "WARN", "stock", "Only {small} left of item {number}"),
    (4, "ERROR", "payments", "Payment for order {number} timed out after {small} s"),
    (2, "ERROR", "mail", "Cannot write /var/spool/shop/{token}.eml"),
]
NEW_MESSAGE = (6, "ERROR", "orders", "Lost the connection to 10.0.9.{small}:5432")
# Addresses for documentation belong to no country, so these are the first ones of large blocks.
NETWORKS = {"18.0.0": 5, "133.0.0": 3, "53.0.0": 2, "200.128.0": 1}


def application_lines(draw: random.Random) -> list[str]:
    """Return two days of messages, of which one kind begins on the second day."""
    lines = []
    for index in range(480):
        kinds = MESSAGES + [NEW_MESSAGE] * (index >= 300)
        [(_, level, logger, text)] = draw.choices(kinds, [kind[0] for kind in kinds])
        number, small, token = draw.randrange(10**5), draw.randrange(1, 90), draw.getrandbits(64)
        time = START + timedelta(seconds=360 * index + draw.randrange(360))
        message = text.format(number=number, small=small, token=f"{token:016x}")
        lines.append(f"{time:%Y-%m-%d %H:%M:%S},000 {level} [main] shop.{logger}: {message}\n")
    return lines


def proxied_lines(draw: random.Random) -> list[str]:
    """Return requests that all come from a load balancer, with the list that it forwards."""
    lines = []
    for index in range(200):
        [network] = draw.choices(list(NETWORKS), list(NETWORKS.values()))
        lines.append(
            f"10.0.0.2 - - [{START + timedelta(minutes=index):%d/%b/%Y:%H:%M:%S} +0000] "
            f'"GET /products/{draw.randrange(50)} HTTP/1.1" 200 {draw.randrange(9000)} "-" '
            f'"Mozilla/5.0 (X11; Linux) Firefox/133.0" "{network}.{draw.randrange(1, 20)}"\n'
        )
    return lines


if __name__ == "__main__":
    (FOLDER / "app.log").write_text("".join(application_lines(random.Random(17))))
    (FOLDER / "proxied.log").write_text("".join(proxied_lines(random.Random(17))))
