ptf ~
~a                       ~
~b                       ~
