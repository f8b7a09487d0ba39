"""The flags that say which center to call, and how."""

from typing import TYPE_CHECKING

from paracal_common.system.settings import CENTER_ADDRESS, ClientSettings, setting

if TYPE_CHECKING:
    from paracal._client import Client


class Connection(ClientSettings):
    center: str | None = setting(None, "The center to call.", "HOST:PORT")
    patience: float = setting(120.0, "Seconds to wait for a center that went away.", ge=0)

    def client(self) -> "Client":
        from paracal._client import Client
        from paracal_common.wire.security import configured_token

        return Client(
            self.center or CENTER_ADDRESS,
            tls_ca=self.tls_ca,
            tls_cert=self.tls_cert,
            tls_key=self.tls_key,
            token=configured_token(self.token_file),
            insecure=self.insecure,
            patience=self.patience,
        )
