import http.client
import json
import re
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.certificates import Certificate
from tests.support.controller import CAEI

MIB = 2**20


@pytest.fixture
def webhook(tmp_path):
    Certificate("first").write(tmp_path)
    command = [*CAEI, "webhook", f"--certificates={tmp_path}", "--address=127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        process.place = process.stdout.readline().strip().rpartition("/")[2]
        yield process
        process.kill()


def post(webhook, body):
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with closing(http.client.HTTPSConnection(webhook.place, context=context)) as connection:
        connection.request("POST", "/gate", body)
        response = connection.getresponse()
        return response.status, response.read()


def review(**pod):
    request = {"uid": "1", "operation": "CREATE", "object": {"spec": {}} | pod}
    return json.dumps({"request": request}, separators=(",", ":")).encode()


def test_the_largest_requests_keep_it_within_its_memory_limit(webhook):
    many = [{}] * (8 * MIB // 3 - 100)
    bodies = [review(spec={"containers": many}), review(metadata={"ownerReferences": many})]
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda body: post(webhook, body), bodies * 8))
    assert [status for status, _ in answers] == [200, 400] * 8
    assert b"JSONPatch" in answers[0][1]
    peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{webhook.pid}/status").read_text())
    assert int(peak[1]) < 96 * 1024


@pytest.mark.parametrize(
    "body", [b"", b"[]", b'{"request":{}}', b"\xff", review(spec=1), b"[" * 9999], ids=range(6)
)
def test_anything_but_a_review_is_refused(webhook, body):
    assert post(webhook, body)[0] == 400
    assert post(webhook, review())[0] == 200


def test_a_renewed_certificate_is_served_without_a_restart(webhook, tmp_path):
    host, _, port = webhook.place.partition(":")
    first, renewed = (tmp_path / "tls.crt").read_text(), Certificate("renewed")
    (tmp_path / "tls.crt").write_text(renewed.pem)  # its key is yet to come
    assert ssl.get_server_certificate((host, int(port))) == first
    renewed.write(tmp_path)
    assert ssl.get_server_certificate((host, int(port))) == renewed.pem
