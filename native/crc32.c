// The CRC-32 of zlib and Ethernet, on the processor's own instructions. Bits are reflected: the highest is x^0.
#include "addon.h"

#include <errno.h>
#include <string.h>

#define POLYNOMIAL 0xedb88320u

static uint32_t table[256];

static uint32_t times_power_of_x(uint32_t value, int exponent) {
  while (exponent-- > 0) value = value >> 1 ^ (value & 1 ? POLYNOMIAL : 0);
  return value;
}

static uint32_t by_table(uint32_t crc, const uint8_t *bytes, size_t length) {
  while (length-- > 0) crc = crc >> 8 ^ table[(crc ^ *bytes++) & 0xff];
  return crc;
}

#if defined(__x86_64__)
#include <immintrin.h>

// Gopal and others, "Fast CRC Computation for Generic Polynomials Using PCLMULQDQ Instruction": a lane of 16 bytes
// is multiplied by a power of x, which moves it forward without changing the remainder, and added to the data there.
#define LANES 4
#define WITH_INSTRUCTIONS __attribute__((target("pclmul")))

static __m128i past_all_lanes, past_one_lane;

static __m128i multipliers(int distance_bits) {
  uint64_t low = times_power_of_x(1u << 31, distance_bits + 32), high = times_power_of_x(1u << 31, distance_bits - 32);
  return _mm_set_epi64x(high << 1, low << 1);
}

static bool prepare_instructions(void) {
  past_all_lanes = multipliers(LANES * 128);
  past_one_lane = multipliers(128);
  __builtin_cpu_init();
  return __builtin_cpu_supports("pclmul");
}

WITH_INSTRUCTIONS static __m128i fold(__m128i lane, __m128i by, __m128i onto) {
  return _mm_clmulepi64_si128(lane, by, 0x00) ^ _mm_clmulepi64_si128(lane, by, 0x11) ^ onto;
}

WITH_INSTRUCTIONS static uint32_t by_instructions(uint32_t crc, const uint8_t *bytes, size_t length) {
  const __m128i_u *next = (const __m128i_u *)bytes, *end = next + length / 16;
  if (end - next < LANES) return by_table(crc, bytes, length);
  __m128i lanes[LANES] = {next[0] ^ _mm_cvtsi32_si128(crc), next[1], next[2], next[3]};
  for (next += LANES; end - next >= LANES; next += LANES) {
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = fold(lanes[lane], past_all_lanes, next[lane]);
  }
  __m128i sum = lanes[0];
  for (int lane = 1; lane < LANES; lane++) sum = fold(sum, past_one_lane, lanes[lane]);
  while (next < end) sum = fold(sum, past_one_lane, *next++);
  return by_table(by_table(0, (const uint8_t *)&sum, 16), (const uint8_t *)end, length % 16);
}

#elif defined(__aarch64__) && defined(__AARCH64EL__)
#include <asm/hwcap.h>
#include <sys/auxv.h>

static bool prepare_instructions(void) { return getauxval(AT_HWCAP) & HWCAP_CRC32; }

static uint32_t by_instructions(uint32_t crc, const uint8_t *bytes, size_t length) {
  for (uint64_t word; length >= sizeof word; bytes += sizeof word, length -= sizeof word) {
    memcpy(&word, bytes, sizeof word);
    // Compilers disagree on how a function asks for the intrinsic.
    __asm__(".arch_extension crc\n\tcrc32x %w0, %w0, %x1" : "+r"(crc) : "r"(word));
  }
  return by_table(crc, bytes, length);
}

#else
static bool prepare_instructions(void) { return false; }
#define by_instructions by_table
#endif

static bool has_instructions;

__attribute__((constructor)) static void prepare(void) {
  for (uint32_t byte = 0; byte < 256; byte++) table[byte] = times_power_of_x(byte, 8);
  has_instructions = prepare_instructions();
}

uint32_t crc32_of(const uint8_t *bytes, size_t length) {
  return ~(has_instructions ? by_instructions(~0u, bytes, length) : by_table(~0u, bytes, length));
}

napi_value has_crc_instructions(napi_env env, napi_callback_info info) {
  (void)info;
  return to_boolean(env, has_instructions);
}

napi_value checksum(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  void *data;
  size_t length;
  if (napi_get_buffer_info(env, argv[0], &data, &length) != napi_ok) return throw_errno(env, "crc32", EINVAL);
  return to_number(env, crc32_of(data, length));
}
