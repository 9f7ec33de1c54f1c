"""Throw-away TLS certificates."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM


def write_certificates(folder):
    """A new authority's ca.pem, and ROLE.pem and ROLE.key for the scheduler, the worker and the client."""
    folder.mkdir()
    now = datetime.now(UTC)
    keys = {role: ec.generate_private_key(ec.SECP256R1()) for role in ("ca", "scheduler", "worker", "client")}
    for role, key in keys.items():
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(f"CN={folder.name} ca"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={folder.name} {role}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(hours=1),
            not_valid_after=now + timedelta(hours=1),
        )
        builder = builder.add_extension(x509.BasicConstraints(ca=role == "ca", path_length=None), critical=True)
        (folder / f"{role}.pem").write_bytes(builder.sign(keys["ca"], hashes.SHA256()).public_bytes(_PEM))
        secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (folder / f"{role}.key").write_bytes(secret)
    return folder
