import pytest

from caei.kube.objects.devices.selectors import Selectors
from caei.kube.objects.devices.values import Properties, quantity, version

A100 = Properties(
    "gpu.nvidia.com",
    (
        ("gpu.nvidia.com/name", "NVIDIA A100"),
        ("gpu.nvidia.com/cuda", version("8.0.0+b")),
        ("other.io/numa", 1),
    ),
    (("gpu.nvidia.com/memory", quantity("40Gi")),),
    False,
)
OURS, MEMORY = "device.attributes['gpu.nvidia.com']", "device.capacity['gpu.nvidia.com'].memory"


@pytest.mark.parametrize(
    ("expression", "answer"),
    [
        (f"{OURS}.name.lowerAscii().matches('a100$')", True),
        (f"{MEMORY} == quantity('40960Mi')", True),
        (f"{MEMORY}.isGreaterThan(quantity('40Gi'))", False),
        (f"{MEMORY}.compareTo(quantity('5G')) > 0", True),
        (f"{MEMORY}.sub(quantity('39Gi')).add(1).asInteger() == 1073741825", True),
        (f"{OURS}.cuda.isLessThan(semver('10.0.0'))", True),
        (f"{OURS}.cuda.isGreaterThan(semver('8.0.0-rc.1')) && {OURS}.cuda.major() == 8", True),
        (f"cel.bind(a, {OURS}, a.?mig.orValue(false))", False),
        ("device.attributes['other.io'].numa in [0, 1]", True),
        ("has(device.attributes['absent.io'].numa)", False),
        (f"{OURS}.absent == 1", None),
        (f"{OURS}.name", None),
        ("isURL('a')", None),
        (f"{list(range(99))}.all(a, {list(range(999))}.all(b, true))", None),
        ("'absent.io' in device.attributes || 'absent.io' in device.capacity", False),
        ("'other.io' in device.attributes && device.attributes['other.io'].numa == 1", True),
    ],
)
def test_a_selector_gives_its_answer_or_none(expression, answer):
    assert Selectors([expression]).match(A100) is answer


@pytest.mark.parametrize(
    "expression",
    [
        f"size({OURS}) == 2",
        f"{OURS}.size() == 2",
        f"{OURS}.exists(key, key == 'cuda')",
        f"'cuda' in {OURS}",
        f"{OURS}['cu' + 'da'].major() == 8",
        f"device.driver != '' && {OURS}.?cuda.hasValue()",
        f"has({OURS}.cuda)",
    ],
)
def test_devices_are_taken_as_alike_only_in_what_a_selector_cannot_see(expression):
    selector, other = Selectors([expression]), A100._replace(attributes=A100.attributes[:1])
    assert selector.match(A100)
    assert not selector.match(other)
