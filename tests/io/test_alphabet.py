import numpy as np
import pytest
from numpy.testing import assert_allclose

import risbf_torch as rb

STATES = [10 ** (-0.5 / 20), 0.1j, np.exp(-1j * np.radians(120.5))]
PLAIN = "amplitude (dB),phase (deg)\n-0.5,0\n-20,90\n0,-120.5\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "states.csv").write_bytes(text.encode(encoding))
    return rb.read_alphabet(tmp_path / "states.csv")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.upper(),
        PLAIN.replace("\n", "\r\n") + ",\r\n\r\n",
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace("-", "\u2212"),
        "Amplitude and phase of panel 3, 28 GHz\n\n" + PLAIN,
        "sep=;\n" + PLAIN.replace(",", ";"),
        'Phase [°],Mag_dB,note\n0,"-0,5",a\n90,-20,\n"-120,5",0,"b, c"\n',
        "State,Amplitude,Phase\n,dB,degrees\n2,0,239.5\n0,-0.5,0\n1,-20,90\n",
        PLAIN.replace("\n", "\n-,-\n", 1),
        "states,mag (dB),phase (deg)\n2.0,0,-120.5\n0.000e+00,-0.5,0\n1.0,-20,90\n",
        "index,state,GHz,mag (dB),phase (deg)\n0,2,28,0,-120.5\n1,0,28,-0.5,0\n2,1,28,-20,90\n",
        "id,Re(S11),Im(S11)\n0,0.94406088,0\n1,0,0.1\n2,-0.50753836,-0.86162916\n",
        "state,mag (dB),phase (deg)\n0,-0.5,0\n1,-20,90\n2,0,-120.5\n\nMean,-6.8,-10\nTotal:,-20.5,-30.5\n",
        "mag (dB),phase (deg),bias (V)\n-0.5,0,1\n# 1 to 3 V\n####\n-20,90,2\n0,-120.5,3\n",
        "loss_db,phase_deg\n0.5,0\n20,90\n0,-120.5\n",
        "amplitude_linear phase_rad\n0.94406088 0\n1e-1 1.57079633\n1 -2.10312175\n",
        "!instrument\nBEGIN\nS11 mag(dB),S11 phase(deg)\n-0.5,0\n-20,90\n0,-120.5\nEND\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert_allclose(read(tmp_path, text, encoding), STATES, atol=1e-7)


def test_a_degree_sign_in_a_windows_code_page(tmp_path):
    assert_allclose(read(tmp_path, PLAIN.replace("deg", "°"), "cp1252"), STATES, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace(" (dB)", ""), "unit of the column 'amplitude' is unclear"),
        (PLAIN.replace(" (deg)", ""), "unit of the column 'phase' is unclear"),
        (PLAIN.replace("deg", "rad"), "is it in degrees"),
        (PLAIN.replace("dB", "linear"), "is it in dB"),
        (PLAIN.replace("90", "n/a"), "line 3.*'n/a'"),
        (PLAIN.replace("90", ""), "line 3"),
        *((PLAIN.replace("-20,90", f"{no},{no}"), "line 3") for no in ("#N/A", "#DIV/0!", "#NV", "#####")),
        (PLAIN.replace("-0.5,0", "#N/A,#N/A"), "line 2.*#N/A"),
        (PLAIN + "#REF!\n", "line 5.*#REF!"),
        ("id,re,im\n0,1,0\n1,0,1\nDurchschnitt,0.5,0.5\n", "line 4.*may sum up"),
        ("id,re,im\n0,1,0\n1,0,1\n,1,1\n", "line 4.*may sum up"),
        ("id,re,im\nA,1,0\nB,0,1\nMean of both,0.5,0.5\n", "line 4.*may sum up"),
        ("re,im,note\n1,0,\n0,1,\n0.5,0.5,average\n", "line 4.*may sum up"),
        ("mag (dB),phase (deg),note\n-1,5,90\n-2,5,180\n", "line 2: '-1,5'.*decimal comma"),
        ("mag (dB),phase (deg),bias\n-1.5,0,\n-2.5,180,5\n", "line 3: '180,5'.*decimal comma"),
        ("mag (dB),phase (deg),bias\n-0,5,90\n-2,5,180\n", "line 2: '-0,5'.*decimal comma"),
        ("mag (linear),phase (deg),bias\n0,9,90\n0,8,180\n", "line 2: '0,9'.*decimal comma"),
        ("Re Z (ohm),Im Z (ohm)\n50,0\n20,30\n", "reflection coefficient"),
        (PLAIN.replace("-0.5", "-0,5"), "line 2 has more cells"),
        (PLAIN.split("\n", 1)[1], "no header"),
        ("amplitude (dB),phase (deg)\n0,0\n", "2 to 256 states, got 1"),
        (PLAIN + "0,0\n" * 254, "got 257"),
        ("", "no header"),
        ("freq (GHz),S11 (dB),S11 (deg)\n27,0,0\n27,0,170\n28,0,5\n28,0,180\n", "several frequencies"),
        ("amplitude (linear %),phase (deg)\n90,0\n80,180\n", "unclear"),
        ("|G|^2 (linear),phase (deg)\n0.9,0\n0.8,180\n", "unclear"),
        ("|G|\u00b2 (linear),phase (deg)\n0.9,0\n0.8,180\n", "unclear"),
        ("efficiency (linear),phase (deg)\n0.9,0\n0.8,180\n", "unclear"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
