"""Values that break careless escaping."""

from cryptography.hazmat.primitives.asymmetric import ec

from tests.kv.certificates import private_key_pem

AWKWARD = {
    "QUOTES": """it's "quoted" `twice`""",
    "DOLLAR": "pa$$word $HOME $(id)",
    "LINES": "one\ntwo\r\n\nthree\n",
    "PEM": private_key_pem(ec.generate_private_key(ec.SECP256R1())).decode(),
    "BACKSLASH": "C:\\new\\\\table\\",
    "BLANKS": "  padded\t # not a comment ",
    "EMPTY": "",
    "NOT_A_NUMBER": "0123",
    "NOT_FALSE": "no",
    "JINJA": "{{ 7 * 7 }} {% raw %}",
    "UNICODE": "é 密 🔒 \u2028 \x85",
}
