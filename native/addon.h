// System calls that Node lacks. src/base/system/native.ts declares and explains each function.
#pragma once

#include <node_api.h>

napi_value queue_open(napi_env env, napi_callback_info info);
napi_value queue_submit(napi_env env, napi_callback_info info);
napi_value queue_close(napi_env env, napi_callback_info info);
napi_value address_of(napi_env env, napi_callback_info info);

napi_value stay_awake(napi_env env, napi_callback_info info);

uint32_t crc32_of(const uint8_t *bytes, size_t length);
napi_value checksum(napi_env env, napi_callback_info info);
napi_value has_crc_instructions(napi_env env, napi_callback_info info);

napi_value codec_open(napi_env env, napi_callback_info info);
napi_value codec_run(napi_env env, napi_callback_info info);
napi_value codec_submit(napi_env env, napi_callback_info info);

napi_value fuse_read(napi_env env, napi_callback_info info);
napi_value fuse_write(napi_env env, napi_callback_info info);
napi_value create_shared_memory(napi_env env, napi_callback_info info);
napi_value map_shared_memory(napi_env env, napi_callback_info info);
napi_value receive_descriptors(napi_env env, napi_callback_info info);
napi_value watcher_open(napi_env env, napi_callback_info info);
napi_value watcher_enable(napi_env env, napi_callback_info info);
napi_value watcher_close(napi_env env, napi_callback_info info);

napi_value try_lock(napi_env env, napi_callback_info info);
napi_value set_io_flusher(napi_env env, napi_callback_info info);
napi_value block_device_bytes(napi_env env, napi_callback_info info);
napi_value set_loop_size(napi_env env, napi_callback_info info);
napi_value zero_block_device(napi_env env, napi_callback_info info);
napi_value sector_bytes(napi_env env, napi_callback_info info);
napi_value allocate(napi_env env, napi_callback_info info);
napi_value prefer_huge_pages(napi_env env, napi_callback_info info);
napi_value file_extents(napi_env env, napi_callback_info info);
napi_value set_send_buffer(napi_env env, napi_callback_info info);
napi_value open_generic_netlink(napi_env env, napi_callback_info info);

// Missing arguments read as undefined.
#define ARGUMENTS(count)   \
  napi_value argv[count];  \
  size_t argc = count;     \
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL)

// Anything but a number reads as -1, which the kernel then refuses.
double from_number(napi_env env, napi_value value);
// In nanoseconds, and 0 for anything but a positive number.
uint64_t from_milliseconds(napi_env env, napi_value value);
bool from_boolean(napi_env env, napi_value value);
napi_value to_number(napi_env env, double number);
napi_value to_boolean(napi_env env, bool flag);

// Calls JavaScript from the event loop.
void call_with_count(napi_env env, napi_async_context context, napi_ref function, int count);

// Throws an Error whose `code` is the errno's name, as Node's own are. Returns NULL.
napi_value throw_errno(napi_env env, const char *call, int error);
