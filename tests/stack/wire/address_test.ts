import assert from "node:assert/strict";
import { linkLocalAddress } from "../../../stack/ip/addressing.ts";
import { formatMac, parseAddress, parseMac, parseSubnet } from "../../../stack/wire/address.ts";
import { checksum, fold, sumBytes } from "../../../stack/wire/checksum.ts";

Deno.test("addresses are written in the canonical form of RFC 5952", () => {
  const cases = {
    "0.0.0.0": "0.0.0.0",
    "255.128.0.9": "255.128.0.9",
    "::": "::",
    "0:0:0:0:0:0:0:1": "::1",
    "FE80:0000::00a": "fe80::a",
    "2001:db8:0:1:1:1:1:1": "2001:db8:0:1:1:1:1:1",
    "2001:0:0:1:0:0:0:1": "2001:0:0:1::1",
    "2001:db8:0:0:1:0:0:1": "2001:db8::1:0:0:1",
    "1:2:3:4:5:6:7::": "1:2:3:4:5:6:7:0",
    "64:ff9b::192.0.2.33": "64:ff9b::c000:221",
  };
  for (const [text, canonical] of Object.entries(cases)) {
    assert.equal(`${parseAddress(text)}`, canonical);
  }
});

Deno.test("text that is no address is refused by name", () => {
  const bad = ["", "1.2.3", "1.2.3.256", "010.0.0.1", "1.2.3.4 ", "host", ":::", "1::2::3", ":1"];
  bad.push("12345::", "1:2:3:4:5:6:7", "1:2:3:4:5:6:7:8::", "fe80::1%eth0", "::1.2.3", "1.2.3.4::");
  bad.push("1.2.3.4/33", "1.2.3.4/", "1.2.3.4/-1", "::/129", "1.2.3.4/8/8");
  for (const text of bad) assert.throws(() => parseSubnet(text), /^RangeError: Cannot read/, text);
});

Deno.test("a subnet holds exactly the addresses that share its prefix", () => {
  const holds = (subnet, address) => parseSubnet(subnet).contains(parseAddress(address));
  assert.ok(holds("0.0.0.0/0", "255.1.1.1") && !holds("0.0.0.0/0", "::1"));
  assert.ok(holds("10.0.0.9/25", "10.0.0.127") && !holds("10.0.0.9/25", "10.0.0.128"));
  assert.ok(holds("10.0.0.9/32", "10.0.0.9") && !holds("10.0.0.9/32", "10.0.0.8"));
  assert.ok(holds("fd00::/65", "fd00::7fff:0:0:0") && !holds("fd00::/65", "fd00::8000:0:0:0"));
  assert.ok(holds("fd00::/127", "fd00::1") && !holds("fd00::/128", "fd00::1"));
  assert.ok(parseSubnet("10.0.0.9/30").isBroadcast(parseAddress("10.0.0.11")));
  assert.ok(!parseSubnet("10.0.0.10/31").isBroadcast(parseAddress("10.0.0.11")));
});

Deno.test("an Ethernet address gives the link-local address of RFC 2464", () => {
  const mac = parseMac("34:56:78:9A:BC:DE");
  assert.equal(formatMac(mac), "34:56:78:9a:bc:de");
  assert.equal(`${linkLocalAddress(mac)}`, "fe80::3656:78ff:fe9a:bcde");
});

Deno.test("the checksum matches RFC 1071's example, and carries at the largest size", () => {
  const example = new DataView(Uint8Array.of(0, 1, 0xf2, 3, 0xf4, 0xf5, 0xf6, 0xf7).buffer);
  assert.equal(fold(sumBytes(example, 0, 8)), 0xddf2);
  const ones = new DataView(new Uint8Array(65_535).fill(255).buffer);
  assert.equal(checksum(sumBytes(ones, 0, 65_535)), 0x00ff);
});
