<?xml version="1.0" encoding="utf-8"?>
<salt-grain>
 <name>halolith</name>
 <version>0.3.0</version>
 <api-version>0.28</api-version>
 <title>Halolith</title>
 <doc>Corrects the open layout for lithography, and checks how it prints. Needs the halolith command.</doc>
</salt-grain>
