"""These are inputs for the tests of derived fields."""

_WEBKIT = "AppleWebKit/537.36 (KHTML, like Gecko)"
AGENTS = {
    f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {_WEBKIT} Chrome/131.0.0.0 Safari/537.36": None,
    f"Mozilla/5.0 (Linux; Android 9; CUBOT X19) {_WEBKIT} Chrome/90.0.1 Mobile Safari/537.36": None,
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) Version/18.1 Mobile/15E Safari/6": None,
    "Mozilla/5.0 (X11; Ubuntu; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0": None,
    "Mozilla/5.0": None,
    "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)": "Googlebot",
    "Mozilla/5.0 (compatible; YandexBot/3.0; +http://yandex.com/bots)": "YandexBot",
    "Mozilla/5.0 (compatible; UnlistedBot/2.1; +https://crawler.example/)": "UnlistedBot",
    "Feedthing/4.2 +http://feeds.example/": "Feedthing",
    "curl/8.5.0": "curl",
    "python-requests/2.32.3": "python-requests",
    "Java/17.0.2": "Java",
    "<script>é</script>": None,
}
"""Each agent has the name of its bot, or None."""


def write_database(folder, networks, version=6):
    """Write a MaxMind DB file that maps each network to a record, or to the code of a country."""
    from mmdb_writer import MMDBWriter
    from netaddr import IPSet

    writer = MMDBWriter(ip_version=version, ipv4_compatible=version == 6)
    for network, found in networks.items():
        record = {"country": {"iso_code": found}} if isinstance(found, str) else found
        writer.insert_network(IPSet([network]), record)
    folder.mkdir(exist_ok=True)
    writer.to_db_file(str(path := folder / "countries.mmdb"))
    return path
