#include <stdio.h>
#include <string.h>

#include "greet.h"

int main(void) {
    char text[100];
    greet(text, sizeof text, "you");
    printf("got %s\n", text);
    return strcmp(text, "Hello, you!") == 0 ? 0 : 1;
}
