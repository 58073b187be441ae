#include <stdio.h>

static const char *const greetings[] = {
#include "greetings.h"
};

int main(void) {
    for (size_t i = 0; i < sizeof greetings / sizeof *greetings; i++)
        puts(greetings[i]);
}
