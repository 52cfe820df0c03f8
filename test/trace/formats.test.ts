import { execFileSync } from 'node:child_process';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { PINNED } from '../../src/policies/hint.js';
import { needs } from '../support/tools.js';
import { readWholeTrace, saveTrace } from '../support/traces.js';

function vscsi(version, records) {
  return Buffer.concat(
    records.map(([opcode, sector, bytes, microseconds]) => {
      const record = Buffer.alloc(version === 1 ? 32 : 40);
      record.writeUInt16LE(opcode, version === 1 ? 12 : 0);
      record.writeUInt16LE(version << 8, version === 1 ? 14 : 2);
      record.writeUInt32LE(bytes, version === 1 ? 4 : 8);
      record.writeBigUInt64LE(BigInt(sector), 16);
      record.writeBigUInt64LE(BigInt(microseconds), 24);
      return record;
    }),
  );
}

function oracleGeneral(records) {
  return Buffer.concat(
    records.map(([seconds, id, bytes, nextUse = -1]) => {
      const record = Buffer.alloc(24);
      record.writeUInt32LE(seconds, 0);
      record.writeBigUInt64LE(BigInt(id), 4);
      record.writeUInt32LE(bytes, 12);
      record.writeBigInt64LE(BigInt(nextUse), 16);
      return record;
    }),
  );
}

const zstd = (input, ...flags) => execFileSync('zstd', ['-q', ...flags], { input });

const SCSI_COMMANDS = [
  [0x28, 2 ** 33, 4096, 2 ** 40],
  [0x12, 0, 36, 2 ** 40 + 10],
  [0x8a, 16, 512, 2 ** 40 + 2000],
  [0x35, 0, 0, 2 ** 40 + 3000],
];
const SCSI_REQUESTS = [`0 read ${2 ** 42} 4096 0`, '0 write 8192 512 2', '0 flush 0 0 3'];

/** The format, a trace, and its requests as "volume operation offset length milliseconds". */
const SAMPLES: [string, string | Buffer, string[]][] = [
  [
    'fio',
    'fio version 2 iolog\n/a b add\n/a b open\n/a b read 4096 100\n/a b wait 2000 0\n/c write 0 512\n/c datasync 0 0\n/c trim 512 1024\n/a b close\n',
    ['/a b read 4096 100 0', '/c write 0 512 2', '/c flush 0 0 2', '/c trim 512 1024 2'],
  ],
  [
    'fio',
    'fio version 3 iolog\n10 /a add\n20 /a open\n1000 /a read 8192 4096\n3500 /a write 0 4096\n4000 /a close\n',
    ['/a read 8192 4096 0', '/a write 0 4096 2.5'],
  ],
  [
    'blkparse',
    `Input file sdb.blktrace.0 added
  8,16   0        1     1.000000000   700  Q  RA 16 + 8 [Web Content]
  8,16   0        2     1.000001000   700  G  RA 16 + 8 [Web Content]
  8,16   0        0     1.000002000     0  m   N cfq700 insert_request
  8,16   0        3     1.000003000   700  D  RA 16 + 8 [Web Content]
  8,16   0        4     1.001000000     0  C  RA 16 + 8 [0]
  8,32   1        1     1.002000000   701  Q FWS [postgres]
  8,32   1        2     1.003000000   701  Q FWFSM 64 + 1 [jbd2/sdc-8]
  8,32   1        3     1.004000000   701  Q  DS 2048 + 2048 [fstrim]
  8,32   1        4     1.005000000   702  Q   R 36 (12 00 00 00 24 00 ..) [scsi_id]
postgres (701)
 Allocation wait:        0
CPU0 (sdb):
 Reads Queued:           1,        4KiB\t Writes Queued:           0,        0KiB
 IO unplugs:             0        \t Timer unplugs:           0

Throughput (R/W): 4KiB/s / 0KiB/s
Events (sdb): 9 entries
Skips: 0 forward (0 -   0.0%)
`,
    [
      '8,16 read 8192 4096 0',
      '8,32 flush 0 0 2',
      '8,32 flush 0 0 3',
      '8,32 write 32768 512 3',
      '8,32 flush 0 0 3',
      '8,32 trim 1048576 1048576 4',
    ],
  ],
  ['blkparse', '8,0 0 5 0.5 1 D WS 8 + 8 [a]\n8,0 0 6 0.6 0 C WS 8 + 8 [0]\n', ['8,0 write 4096 4096 0']],
  [
    'msr',
    '128166372000000000,web,0,Read,1000,4096,500\n128166372000160000,web,1,Write,5000000000,512,300\n',
    ['web_0 read 1000 4096 0', 'web_1 write 5000000000 512 16'],
  ],
  ['spc', '0,20,8192,R,0.5\n3,1,512,w,0.75,extra\n', ['0 read 10240 8192 0', '3 write 512 512 250']],
  ['arc', '1 1 0 0\n7 3 0 1\n', ['0 read 4096 4096 0', '0 read 28672 12288 0']],
  ['disksim', '1000000 4 16 8 0\n3000000 0 0 1 1\n', ['4 write 8192 4096 0', '0 read 0 512 2']],
  ['disksim', '1.5 0 16 8 41\n4.0 0 0 1 40\n', ['0 read 8192 4096 0', '0 write 0 512 2.5']],
  [
    'blkreplay',
    'Free text; of any kind\n2012 was the year\n\n#####\nstart ; sector; length ; op ; delay\n  0.5 ;  8 ;  2 ; W ; 0.0 ; 0.0\n  1.5 ; 0 ; 8 ; RA ; 0.0 ; 0.0\n',
    ['0 write 4096 1024 0', '0 read 0 4096 1000'],
  ],
  ['vscsi', vscsi(1, SCSI_COMMANDS), SCSI_REQUESTS],
  ['vscsi', vscsi(2, SCSI_COMMANDS), SCSI_REQUESTS],
  [
    'oracleGeneral',
    oracleGeneral([
      [7, 2 ** 33, 4096, 4],
      [7, 5, 0],
      [8, 2 ** 33 + 8, 512],
      [9, 2 ** 33, 4096, 2n ** 63n - 1n],
    ]),
    [`0 read ${2 ** 42} 4096 0`, `0 read ${2 ** 42 + 4096} 512 1000`, `0 read ${2 ** 42} 4096 2000`],
  ],
  [
    'thermocline',
    'thermocline trace 1\nvolume 3 1048576 "data"\n5.0 6.5 3 zero 0 4096\n7.0 8.0 3 flush 0 0\nend\n',
    ['data zero 0 4096 0', 'data flush 0 0 2'],
  ],
];

async function read(content, options = {}) {
  const { format, volumes, requests } = await readWholeTrace(saveTrace(content), options);
  const lines = requests.map(
    (r) =>
      `${volumes[r.volume].name} ${r.operation} ${r.offsetBytes} ${r.lengthBytes} ${Number(r.issuedMs.toFixed(2))}`,
  );
  return { format, lines };
}

const SAVED_AS = {
  'with a byte-order mark': (text) => `\ufeff${text}`,
  'with CRLF': (text) => text.replaceAll('\n', '\r\n'),
  'with CR': (text) => text.replaceAll('\n', '\r'),
  'as UTF-16LE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'as UTF-16BE without a mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  'with blank lines and comments': (text) => text.replaceAll('\n', '\n \n# a note\n'),
  'with a title': (text) => `Monday morning\n${text}`,
  'without the last line feed': (text) => text.trimEnd(),
};

describe.each(SAMPLES)('%s (sample %#)', (format, content, lines) => {
  test('is detected and read, also from gzip and when named', async () => {
    expect(await read(content)).toEqual({ format, lines });
    expect(await read(gzipSync(content))).toEqual({ format, lines });
    expect(await read(content, { format })).toEqual({ format, lines });
  });

  test('is read from zstd', async (context) => {
    needs(context, 'zstd');
    expect(await read(zstd(content))).toEqual({ format, lines });
  });

  if (typeof content !== 'string') return;
  test('reads the same however it was saved', async () => {
    for (const [how, save] of Object.entries(SAVED_AS))
      expect(await read(save(content)), how).toEqual({ format, lines });
  });
});

test('a CSV trace from a spreadsheet reads like the original', async () => {
  const { lines } = await read(
    'ASU;LBA;Size;Opcode;Timestamp\n"0";"20";"8192";"READ";"0,5"\n;;;;\n3;1.0;512;W;0,75;\n',
  );
  expect(lines).toEqual(['0 read 10240 8192 0', '3 write 512 512 250']);
});

test('the unit scales addresses, but not lengths or offsets that are bytes', async () => {
  expect((await read('7 3 0 1\n', { unitBytes: 512 })).lines).toEqual(['0 read 3584 1536 0']);
  expect((await read('0,2,100,R,0\n', { unitBytes: 4096 })).lines).toEqual(['0 read 8192 100 0']);
  const trace = await readWholeTrace(saveTrace('fio version 2 iolog\na read 2 100\n'), { unitBytes: 4096 });
  expect(trace.requests[0].offsetBytes).toBe(2);
  expect(trace.warnings).toEqual([expect.stringContaining('--unit')]);
});

test('a recorded trace keeps completion times, hints and names, and owns up to gaps', async () => {
  const text = `thermocline trace 1\nvolume 0 65536 "data"\nobject 7 "a  \\"b\\""\n1 3.5 0 read 0 8192 7 index 10 replacement\ndropped 12\n`;
  const trace = await readWholeTrace(saveTrace(text));
  expect(trace.volumes).toEqual([{ name: 'data', sizeBytes: 65536 }]);
  expect(trace.objects).toEqual(new Map([[7, 'a  "b"']]));
  const hint = { objectId: 7, kind: 'index', priority: PINNED, writeType: 'replacement' };
  expect(trace.requests).toMatchObject([{ issuedMs: 0, completedMs: 2.5, hint }]);
  expect(trace.warnings).toEqual([expect.stringContaining('12 requests'), expect.stringContaining('cut short')]);
});

test('a name in a legacy code page is warned of', async () => {
  const text = 'thermocline trace 1\nvolume 0 512 "data"\nobject 7 "café"\n1 2 0 read 0 512\nend\n';
  expect((await readWholeTrace(saveTrace(text))).warnings).toEqual([]);
  const { warnings } = await readWholeTrace(saveTrace(Buffer.from(text, 'latin1')));
  expect(warnings).toEqual([expect.stringMatching(/"caf." is not UTF-8/)]);
});

test('lines are counted rightly across chunks, also where one ends between CR and LF', async () => {
  const text = `#${' '.repeat(6)}\r\n${'1 1 0 0\r\n'.repeat(100_000)}1 x 0 0\r\n`;
  await expect(read(text)).rejects.toThrow('line 100002 of');
});

test('zstd is read across blocks and frames, and refused if cut off or beyond the decoder', async (context) => {
  needs(context, 'zstd');
  const pages = Array.from({ length: 30_000 }, (_, line) => (line * line) % 99_991);
  const text = pages.map((page) => `${page} 1 0 0\n`).join('');
  const skippable = Buffer.from('502a4d180400000001020304', 'hex');
  const frames = Buffer.concat([skippable, zstd(text), skippable, zstd(text, '--no-check')]);
  const { requests } = await readWholeTrace(saveTrace(frames));
  expect(requests.map(({ offsetBytes }) => offsetBytes / 4096)).toEqual([...pages, ...pages]);
  await expect(read(frames.subarray(0, -20))).rejects.toThrow('cut-off zstd');
  await expect(read(Buffer.concat([frames, zstd(text, '--long=26')]))).rejects.toThrow(
    /window over 32 MiB.*\n.*zstdcat/,
  );
});

test.each([1, 512, 4096])('ids in units of %i bytes are found to be so', async (unitBytes) => {
  const offsets = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 900, 17].map((page) => page * 8192);
  const trace = await readWholeTrace(saveTrace(oracleGeneral(offsets.map((at) => [0, at / unitBytes, 8192]))));
  expect(trace).toMatchObject({ unitBytes, warnings: [expect.stringContaining('counts as a read')] });
  expect(trace.requests.map(({ offsetBytes }) => offsetBytes)).toEqual(offsets);
});

test.each([
  ['fio version 2 iolog\na read 0 512\na read 40', 1, /cut short in line 3, which was left out/],
  ['fio version 2 iolog\na read 0 512\na read 4096 81', 2, /may be cut short in line 3/],
  ['1,web,0,Read,0,512,1\n2,web,0,Re', 1, /cut short in line 2/],
  ['1 1 0 0\n2 1', 1, /cut short in line 2/],
  [vscsi(1, SCSI_COMMANDS).subarray(0, 100), 2, /record 4 ends after 4 of 32 bytes/],
])('cut trace %# is read, with a warning', async (content, count, warning) => {
  const { requests, warnings } = await readWholeTrace(saveTrace(content));
  expect(requests).toHaveLength(count);
  expect(warnings).toEqual([expect.stringMatching(warning)]);
});

test.each([
  ['1 1 0 0\n2 1 0\n', /line 2 .* as arc: it has too few fields/],
  ['-1 1 0 0\n2 1 0 0\n', /line 1 .* the page "-1" is not a whole number/],
  ['fio version 2 iolog\na raed 0 512\n', /line 2 .* the action "raed"/],
  ['NaN 1 0 0\n2 1 0 0\n', /line 1 .* the page "NaN"/],
  ['#VALUE!,web,0,Read,0,512,1\n2,web,0,Read,0,512,1\n', /line 1 .* the time "#VALUE!"/],
  ['0,1.000,512,R,0\n', /line 1 .* the sector "1.000"/],
  ['fio version 4 iolog\n', /line 1 .* only versions 2 and 3/],
  ['1,web,0,Read,1.5E+10,512,1\n', /line 1 .* the offset "1.5E\+10"/],
  ['8,0 0 1 0.5 1 Q R 8\n', /line 1 .* the sector count/],
  ['0,1,512,R,0\n0,9999999999999999999,512,R,0\n', /line 2 .* past 4 PiB/],
  ['fio version 2 iolog\na read 0 99999999999\n', /line 2 .* more than 4 GiB/],
  [`1 1 0 0\n${'9'.repeat(1e6)}`, /line 2 .* over 8192 characters/],
  ['x'.repeat(1e6), /line 1 is over 8192 characters/],
  ['thermocline trace 3\n', /version 3.*\nUpgrade/],
  ['thermocline trace 1\n0 1 0 read 0 512\n', /line 2 .* no "volume 0" line/],
  ['\nhello there\n', /Cannot tell the format .* line 2/],
  [Buffer.alloc(65_536), /holds binary data/],
  ['', /holds no requests/],
  ['fio version 2 iolog\na add\n', /holds no requests/],
  [oracleGeneral([[0, 2n ** 63n, 100]]), /record 1 .* its id is a hash/],
  ['0,1,512,R,x', /line 1 .* the time "x"/],
  [gzipSync('1 1 0 0\n'.repeat(100_000)).subarray(0, -20), /cut-off gzip/],
  [Buffer.from('28b52ffd0000', 'hex'), /cut-off zstd/],
])('bad trace %# is refused with its cause', async (content, message) => {
  await expect(read(content)).rejects.toMatchObject({ name: 'UserError', message: expect.stringMatching(message) });
});
