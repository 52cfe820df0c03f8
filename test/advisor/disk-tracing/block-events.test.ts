import { expect, it } from 'vitest';
import { BlockEventParser } from '../../../src/advisor/disk-tracing/block-events.js';

function parse(hasRequestQueue, events, startBytes = 0) {
  const requests = [];
  const parser = new BlockEventParser({ startBytes, hasRequestQueue }, (it) =>
    requests.push([
      it.operation,
      it.offsetBytes / 512,
      it.lengthBytes / 512,
      it.completedMs && it.completedMs - it.issuedMs,
    ]),
  );
  events.forEach((event, second) => {
    parser.parse(`  a task: 1-77      [001] d..1.  ${second + 1}.000000: block_${event}`);
  });
  parser.giveUpWaiting(true);
  return requests;
}

it("pairs a queue's events, as old and new kernels print them, at the partition's offsets", () => {
  const events = [
    'rq_issue: 8,16 RA 8192 () 2064 + 16 [postgres]',
    'rq_issue: 8,16 WS 4096 () 4096 + 8 be,0,4 [jbd2/sdb1-8]',
    'rq_issue: 8,16 RA 8192 () 2064 + 16 [kworker/0:1H]',
    'rq_complete: 8,16 WS () 4096 + 8 be,0,4 [0]',
    'rq_complete: 8,16 RA () 2064 + 16 [0]',
    'rq_issue: 8,16 FF 0 () 0 + 0 none,0,0 [kworker/0:1H]',
    'rq_complete: 8,16 WS () 0 + 0 be,0,4 [0]',
    'rq_complete: 8,16 FF () 18446744073709551615 + 0 none,0,0 [0]',
    'rq_issue: 8,16 N 0 (12 00 00 00 24 00) 0 + 0 [smartd]',
    'rq_complete: 8,16 R () 9000 + 8 [0]',
    'rq_issue: 8,16 DS 4096 () 2048 + 8 [fstrim]',
  ];
  expect(parse(true, events, 2048 * 512)).toEqual([
    ['write', 2048, 8, 2000],
    ['read', 16, 16, 4000],
    ['flush', 0, 0, 2000],
    ['trim', 0, 8, undefined],
  ]);
});

it("pairs a logical volume's events, also for a bio that was split and a flush that lost its flag", () => {
  const events = [
    'bio_queue: 253,0 R 1000 + 256 [postgres]',
    'bio_queue: 253,0 FWS 0 + 0 [postgres]',
    'bio_complete: 253,0 R 1128 + 128 [0]',
    'bio_complete: 253,0 WS 0 + 0 [0]',
    'bio_queue: 253,0 FWFSM 64 + 8 [jbd2/dm-0-8]',
    'bio_complete: 253,0 WFSM 64 + 8 [0]',
  ];
  expect(parse(false, events)).toEqual([
    ['read', 1000, 256, 2000],
    ['flush', 0, 0, 2000],
    ['write', 64, 8, 1000],
  ]);
});
