"""The bridge's JSON routes, as a program uses them."""

import aiohttp


async def ask(site, route, body=None, *, login=None, headers=None, url=None):
    """Get a route, or post a body to it. Returns the status, and the JSON or else the text."""
    headers = dict(headers or {})
    if login:
        headers["Authorization"] = aiohttp.encode_basic_auth(*login)
    method = "GET" if body is None else "POST"
    address = f"{url or site.bridge.web_url}api/{route}"
    async with (
        aiohttp.ClientSession() as http,
        http.request(method, address, json=body, headers=headers) as response,
    ):
        if response.content_type == "application/json":
            return response.status, await response.json()
        return response.status, await response.text()


async def answer(site, route, body=None, **options):
    status, content = await ask(site, route, body, **options)
    assert status == 200, content
    return content


def order(station="Press1", **values):
    writes = [{"name": name, "value": value} for name, value in values.items()]
    return {"station": station, "writes": writes}


async def with_ticket(site, body, **options):
    checked = await answer(site, "check-write", body, **options)
    return {**body, "ticket": checked["ticket"]}


def outcomes(content):
    return [(result["quality"], result["written"]) for result in content["results"]]
