{
  "targets": [
    {
      "target_name": "thermocline",
      "sources": ["native/addon.c", "native/awake.c", "native/codec.c", "native/crc32.c", "native/queue.c", "native/syscalls.c"],
      "libraries": ["-ldl"],
      "defines": ["NAPI_VERSION=8", "_GNU_SOURCE"],
      "cflags": ["-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"]
    }
  ]
}
