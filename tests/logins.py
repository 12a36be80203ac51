"""A centre's pages with accounts, and clients that are logged in to them."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from pydantic import SecretStr

from floodeye.centre import passwords
from floodeye.centre.store import open_store
from floodeye.config.services import ROLES
from floodeye.web.access import Access
from floodeye.web.app import serve_app
from floodeye.web.centre.app import make_centre_app
from tests.boards import Board, centre_config, client_of
from tests.browsers import log_client_in

OWN, SHARED = "the river is höher", "one password for all"


def cheap_hashes():
    return patch.object(passwords, "SCRYPT_COST", (16, 1, 1))


class AccountBoard(Board):
    """A board with an account named after each of `roles`, all with the password OWN."""

    def __init__(self, store, stack, access, config, roles):
        super().__init__(store, config=config)
        self.access, self._stack = access, stack
        self.app = make_centre_app(store, self.actions, access, list, config)
        self.accounts, self.audit = self.app.state.accounts, self.app.state.audit
        for role in roles:
            self.accounts.add(role, role, OWN)
        self.url = stack.enter_context(serve_app(self.app, access))

    def visit(self, name=None, password=OWN, token=None):
        """Return a new client: logged in, or with a token, or else a stranger."""
        client = client_of(self.url)
        self._stack.callback(client.close)
        if name:
            log_client_in(client, self.access, name, password)
        if token:
            client.headers["Authorization"] = f"Bearer {token}"
        return client


@contextmanager
def served_accounts(folder, shared=SHARED, roles=ROLES, sections=None, **options):
    config = centre_config(**sections or {})
    options = {"accounts_only": bool(roles) and not shared} | options
    access = Access(password=shared and SecretStr(shared), on_next_link=lambda _: None, **options)
    with (
        cheap_hashes(),
        open_store(folder / "centre.sqlite", config=config) as store,
        ExitStack() as stack,
    ):
        yield AccountBoard(store, stack, access, config, roles)
