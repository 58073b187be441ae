#include <iostream>

#include "greet.hpp"

int main() {
    std::string text = greet("you");
    std::cout << "got " << text << '\n';
    return text == "Hello, you!" ? 0 : 1;
}
