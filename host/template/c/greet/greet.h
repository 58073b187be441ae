#pragma once

#include <stddef.h>

/* Writes a greeting for `name` to `text`, which has room for `size` bytes. */
void greet(char *text, size_t size, const char *name);
