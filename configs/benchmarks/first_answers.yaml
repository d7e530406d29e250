# Every figure is a first call in a fresh process, and the fastest of this many such processes.
cores: 2
processes: 3
command: query drug Pain --at 0.5,1,2,3,4,5,6 --observe Hungry=no@1 --observe Drowsy=yes@3
other_model: example-3.4
