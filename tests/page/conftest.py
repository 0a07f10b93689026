from tests.kit.browser import browser, site, visit

__all__ = ["browser", "site", "visit"]
