# This project is not reproducible, and `belljar audit` says why.
greet: greet.c greetings.h
	$(CC) $(CFLAGS) -o $@ greet.c

greetings.h: languages/*
	find languages -type f > list
	xargs sed 's/.*/"&",/' < list > $@
