# The same program as the Makefile's. CMake sorts what it lists, so this build is reproducible.
cmake_minimum_required(VERSION 3.18)
project(greet C)

file(GLOB languages CONFIGURE_DEPENDS languages/*)
add_custom_command(
  OUTPUT greetings.h
  COMMAND sed "s/.*/\"&\",/" ${languages} > greetings.h
  DEPENDS ${languages}
  VERBATIM)
add_executable(greet greet.c greetings.h)
target_include_directories(greet PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
