"""TLS and tokens."""

import bloomgate
import pytest
import trustme

ADMIN, READER = "admin-0123456789", "reader-0123456789"


@pytest.fixture
def files(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for owner in ("server", "client"):
        issued = authority.issue_cert(f"{owner}.test")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{owner}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{owner}.key")
    return tmp_path


def test_tokens_give_their_roles(connect, start, tmp_path):
    (tmp_path / "auth").write_text(f"admin {ADMIN}\nread {READER}\n")
    address = start("--auth-file=auth").address
    admin, reader = connect(address, token=f"{ADMIN}\n"), connect(address, token=READER)
    admin.create("f", 100)
    assert reader.contains("f", ["a"]) == [False]
    with pytest.raises(bloomgate.PermissionDeniedError):
        reader.insert("f", ["a"])
    with pytest.raises(bloomgate.UnauthenticatedError):
        connect(address).contains("f", ["a"])
    assert ADMIN not in repr(bloomgate.Client(address, token=ADMIN))


def test_both_sides_check_certificates(connect, start, files):
    server = start("--tls-cert=server.pem", "--tls-key=server.key", "--tls-client-ca=ca.pem")
    trust = {"ca_cert": files / "ca.pem", "server_name": "server.test"}
    # As a Windows editor saves it.
    key = b"\xef\xbb\xbf" + (files / "client.key").read_bytes().replace(b"\n", b"\r\n")
    identity = {"client_cert": str(files / "client.pem"), "client_key": key}
    client = connect(server.address, **trust, **identity)
    client.create("f", 100_000)
    client.insert("f", range(50_000))
    assert all(client.contains("f", [str(it) for it in range(50_000)]))
    with pytest.raises(bloomgate.Error):
        connect(server.address, **trust).list_filters()
    with pytest.raises(bloomgate.UnauthenticatedError, match="not trusted"):
        connect(server.address, **{**trust, "server_name": "other.test"}, **identity).info("f")


def test_tls_does_not_fall_back_to_plain_text(connect, server):
    with pytest.raises(bloomgate.Error, match="TLS"):
        connect(server.address, tls=True).list_filters()


def test_bad_settings_are_refused_when_the_client_is_made(files):
    for settings, cause in (
        ({"address": "localhost"}, "HOST:PORT"),
        ({"address": ["127.0.0.1:1", ""]}, "HOST:PORT"),
        ({"token": "two words"}, "one word"),
        ({"timeout": -1}, "cannot be -1 seconds"),
        ({"ca_cert": files / "client.key"}, "client.key has no certificate"),
        ({"client_cert": files / "client.pem"}, "go together"),
        ({"client_cert": files / "client.pem", "client_key": files / "ca.pem"}, "no private key"),
    ):
        with pytest.raises(bloomgate.InvalidArgumentError, match=cause):
            bloomgate.Client(**settings)
    with pytest.raises(TypeError, match="as bytes"):
        bloomgate.Client(
            client_cert=files / "client.pem", client_key=(files / "client.key").read_text()
        )
    with pytest.raises(TypeError, match="timeout.*timedelta"):
        bloomgate.Client(timeout="5s")
